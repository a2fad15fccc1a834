//! Changing an image from an earlier run, through its journal.

use std::path::PathBuf;

use pollster::block_on;
use redline_ext3::build::Content;
use redline_ext3::{Attributes, Disk, Error, InodeNo, NewNode, RenameMode, Timestamp};
use rustix::fs::FileType;

use super::{Node, Source, disk_usage, progress};
use crate::disk::Image;
use crate::disk::volume::{Access, CHUNK, Mounted, OPAQUE};
use crate::failure::{Failure, Result};

/// A file is written under this name and then renamed, so its old version stays until it is whole.
const DRAFT: &[u8] = b".redline-vmm-partial";

pub enum Change<'a> {
    /// Makes a name, or replaces the file or link that has it.
    Put {
        folder: InodeNo,
        name: &'a [u8],
        node: &'a Node,
        path: PathBuf,
    },
    /// The contents are right already.
    Attributes(InodeNo, &'a Node),
}

impl Change<'_> {
    /// How many bytes it copies.
    pub fn disk_usage(&self) -> u64 {
        match self {
            Self::Put { node, .. } => disk_usage(node),
            Self::Attributes(..) => 0,
        }
    }
}

enum UpdateError {
    Image(Error),
    Source(Failure),
}

impl From<Error> for UpdateError {
    fn from(error: Error) -> Self {
        Self::Image(error)
    }
}

type Outcome = std::result::Result<(), UpdateError>;

/// The image is left clean even if a change fails.
pub fn apply(image: &Image, changes: &[Change]) -> Result<()> {
    let disk = image.mount(Access::Change)?;
    let failure = |action: String, error| match error {
        UpdateError::Source(failure) => failure,
        UpdateError::Image(error) => Failure::new(format!(
            "cannot {action} {}: {}",
            image.name(),
            disk.explain(&error)
        )),
    };
    let applied = changes.iter().try_for_each(|change| match *change {
        Change::Put {
            folder,
            name,
            node,
            ref path,
        } => put(&disk, folder, name, node)
            .map_err(|error| failure(format!("put {} in", path.display()), error)),
        Change::Attributes(number, node) => {
            set_attributes(&disk, number, node).map_err(|error| failure("write".into(), error))
        }
    });
    let unmounted = block_on(disk.volume().unmount(&disk));
    applied.and(unmounted.map_err(|error| failure("write".into(), error.into())))
}

fn put(disk: &Mounted, folder: InodeNo, name: &[u8], node: &Node) -> Outcome {
    let volume = disk.volume();
    let create = |name, kind: FileType, target| {
        let new = NewNode {
            mode: kind.as_raw_mode() as u16 | node.permissions,
            uid: node.owner.uid,
            gid: node.owner.gid,
            target,
            ..NewNode::default()
        };
        block_on(volume.create(disk, folder, name, new))
    };
    let (kind, target) = match &node.content {
        Content::Folder(children) => {
            // If anything has the name, it marks a lower folder as deleted, which that stays.
            let was_deleted = remove(disk, folder, name)?;
            let number = create(name, FileType::Directory, &[])?;
            if was_deleted {
                block_on(volume.set_attribute(disk, number, OPAQUE, Some(b"y"), None))?;
            }
            (children.iter()).try_for_each(|(name, child)| put(disk, number, name, child))?;
            return set_attributes(disk, number, node);
        }
        Content::Symlink(target) => (FileType::Symlink, &target[..]),
        Content::File { .. } => (FileType::RegularFile, &[][..]),
    };
    remove_draft(disk, folder)?;
    let number = create(DRAFT, kind, target)?;
    if let Content::File { size, source } = &node.content
        && let Err(error) = fill(disk, number, *size, source)
    {
        return remove_draft(disk, folder).and(Err(error));
    }
    set_attributes(disk, number, node)?;
    let rename = volume.rename(disk, folder, DRAFT, folder, name, RenameMode::Replace);
    block_on(rename)?
        .1
        .map_or(Ok(()), |replaced| release(disk, replaced))
}

fn remove_draft(disk: &Mounted, folder: InodeNo) -> Outcome {
    remove(disk, folder, DRAFT).map(drop)
}

/// Returns whether there was such a name.
fn remove(disk: &Mounted, folder: InodeNo, name: &[u8]) -> std::result::Result<bool, UpdateError> {
    match block_on(disk.volume().unlink(disk, folder, name)) {
        Err(Error::NotFound) => Ok(false),
        unlinked => release(disk, unlinked?).and(Ok(true)),
    }
}

/// Frees an inode, unless it has another name.
fn release(disk: &Mounted, number: InodeNo) -> Outcome {
    if disk.inode(number)?.links == 0 {
        block_on(disk.volume().release(disk, number))?;
    }
    Ok(())
}

fn fill(disk: &Mounted, file: InodeNo, size: u64, source: &Source) -> Outcome {
    let mut reader = source.open().map_err(UpdateError::Source)?;
    let (volume, mut offset, mut data) = (disk.volume(), 0, Vec::new());
    while offset < size {
        let wanted = (size - offset).min(CHUNK as u64);
        let allocation = block_on(volume.allocate(disk, file, offset, wanted))?;
        let len = allocation.bytes().min(wanted);
        data.clear();
        data.resize(allocation.bytes() as usize, 0);
        let read = reader.read_exact(&mut data[..len as usize]);
        source.check_read(read).map_err(UpdateError::Source)?;
        block_on(disk.write(&[(allocation.disk_offset(), &data)]))?;
        block_on(volume.attach(disk, file, offset, allocation, offset + len))?;
        offset += len;
        progress::advance(data.len() as u64);
    }
    Ok(())
}

fn set_attributes(disk: &Mounted, number: InodeNo, node: &Node) -> Outcome {
    let attributes = Attributes {
        permissions: Some(node.permissions),
        mtime: Some(Timestamp {
            seconds: node.mtime,
            nanos: 0,
        }),
        ctime: Some(disk.now()),
        ..Attributes::default()
    };
    Ok(block_on(
        disk.volume().set_attributes(disk, number, attributes),
    )?)
}
