//! The calls on a shared file's names and attributes.

use redline_abi::fuse::*;

use super::TRUST;
use super::data::OpenFile;
use super::node::Node;
use crate::drivers::fuse::Message;
use crate::memory::cache::{BackingStore, Durability};
use crate::prelude::*;
use crate::sched;
use crate::vfs::locks::RemoteLocks;
use crate::vfs::{
    Attributes, Caller, Entry, FileOps, FileType, Inode, Link, Metadata, NewInode, RenameMode,
};

/// The bytes of a listing that are asked for at once.
const LISTING: usize = 2 * PAGE_SIZE - size_of::<OutHeader>();

fn node_of(inode: &dyn Inode) -> &Node {
    (inode as &dyn Any)
        .downcast_ref()
        .expect("it is of the same file system")
}

fn parse_listing(mut bytes: &[u8]) -> Vec<Entry> {
    let next = || {
        let (header, rest) = Dirent::read_from_prefix(bytes).ok()?;
        let name = rest.get(..header.namelen as usize)?;
        bytes = rest.get(name.len().next_multiple_of(8)..)?;
        Some(Entry {
            name: name.into(),
            inode: header.ino,
            file_type: header.kind as u8,
            next: header.off,
        })
    };
    core::iter::from_fn(next).collect()
}

impl Node {
    pub(super) async fn set(&self, new: SetattrIn) -> Result {
        let asked = now();
        let reply: AttrOut = self.call(Opcode::Setattr, &[new.as_bytes()]).await?;
        self.learn(reply.attr, asked);
        Ok(())
    }

    async fn make(&self, name: &[u8], new: NewInode<'_>) -> Result<Rc<Self>> {
        let (mode, flags, asked) = (new.file_type.mode(new.permissions), linux::O_RDWR, now());
        let message = |opcode, head: &[u8], tail: &[u8]| Message {
            maker: (new.uid, new.gid),
            ..self.message(opcode, &[head, name, b"\0", tail])
        };
        let message = match new.file_type {
            FileType::Regular if new.is_opened => {
                let head = CreateIn {
                    flags,
                    mode,
                    ..CreateIn::default()
                };
                let reply: CreateOut = self
                    .share
                    .call(message(Opcode::Create, head.as_bytes(), &[]))
                    .await?;
                let node = self.share.enter(reply.entry, asked);
                node.created.set(Some(node.keep(reply.open.fh, flags)));
                return Ok(node);
            }
            FileType::Directory => {
                message(Opcode::Mkdir, MkdirIn { mode, umask: 0 }.as_bytes(), &[])
            }
            FileType::Symlink => message(Opcode::Symlink, &[], &[new.target, b"\0"].concat()),
            _ => message(
                Opcode::Mknod,
                MknodIn {
                    mode,
                    ..MknodIn::default()
                }
                .as_bytes(),
                &[],
            ),
        };
        self.share.find(message).await
    }
}

impl Inode for Node {
    fn metadata(&self) -> Metadata {
        self.metadata.get()
    }

    fn is_current(&self, since: Instant) -> bool {
        since > self.share.doubted.get() && now() < since + TRUST
    }

    fn refresh(&self) -> Boxed<'_> {
        Box::pin(async {
            if !self.is_fresh() {
                self.fetch().await?;
            }
            self.follow_size().await;
            Ok(())
        })
    }

    fn open<'a>(
        self: Rc<Self>,
        _: Option<&'a dyn Caller>,
        flags: u32,
    ) -> Boxed<'a, Rc<dyn FileOps>> {
        Box::pin(async move {
            let mut handle = self.created.take();
            if handle.is_none() {
                let (flags, asked) = (flags & linux::O_ACCMODE, now());
                let body = OpenIn {
                    flags,
                    open_flags: 0,
                };
                let reply: OpenWithAttrOut = self.call(Opcode::Open, &[body.as_bytes()]).await?;
                self.learn(reply.attr, asked);
                handle = Some(self.keep(reply.open.fh, flags));
            }
            let data = self.data();
            self.validate(&data).await;
            Ok(Rc::new(OpenFile::new(self, data, handle.expect("it is open"))) as _)
        })
    }

    fn remote_locks(self: Rc<Self>) -> Option<Rc<dyn RemoteLocks>> {
        let is_opened_there = matches!(
            self.metadata().file_type,
            FileType::Regular | FileType::Directory
        );
        (self.share.is_writable && is_opened_there).then_some(self as _)
    }

    fn set_attributes(&self, new: Attributes) -> Boxed<'_> {
        let mut body = SetattrIn {
            valid: flag_if(new.permissions.is_some(), FATTR_MODE)
                | flag_if(new.uid.is_some(), FATTR_UID)
                | flag_if(new.gid.is_some(), FATTR_GID),
            mode: new.permissions.unwrap_or(0),
            uid: new.uid.unwrap_or_default().0,
            gid: new.gid.unwrap_or_default().0,
            ..SetattrIn::default()
        };
        for (which, time) in [new.accessed, new.modified].into_iter().enumerate() {
            if let Some(time) = time {
                body.valid |= FATTR_TIME[which] | flag_if(new.is_touch, FATTR_TIME_NOW[which]);
                (body.seconds[which], body.nanos[which]) = (time.seconds, time.nanos);
            }
        }
        Box::pin(async move {
            // Pages that went later would overwrite the time.
            self.flush().await;
            self.set(body).await
        })
    }

    fn truncate(self: Rc<Self>, size: u64) -> Boxed<'static> {
        Box::pin(async move {
            let data = self.data();
            let _writing = data.writing.acquire().await;
            data.write_out().await;
            self.resize(async { self.set_size(size).await.and(Ok(size)) })
                .await?;
            self.reload(&data).await;
            Ok(())
        })
    }

    fn sync(self: Rc<Self>, durability: Durability) -> Boxed<'static> {
        Box::pin(async move {
            match self.cached() {
                Some(data) => data.make_durable(durability).await,
                None => BackingStore::sync(&*self, durability).await,
            }
        })
    }

    fn lost_name(&self) {
        self.metadata.update(|old| Metadata {
            links: match old.file_type {
                FileType::Directory => 0,
                _ => old.links.saturating_sub(1),
            },
            ..old
        });
        self.mark_changed();
    }

    fn moved(&self) {
        self.mark_changed();
    }

    /// Frees its cached pages.
    fn release(self: Rc<Self>) {
        if let Some(data) = self.cached() {
            sched::defer(Box::pin(async move {
                data.evict_range(0..u64::MAX).await;
                Ok(())
            }));
        }
    }

    fn read_link<'a>(&'a self, _: Option<&'a dyn Caller>) -> Boxed<'a, Link> {
        Box::pin(async {
            if let Some(target) = { self.target.borrow().clone() } {
                return Ok(Link::Text(target));
            }
            let message = self.message(Opcode::Readlink, &[]);
            let target = self
                .share
                .call_for_bytes(message, linux::PATH_MAX as usize)
                .await?;
            self.target.replace(Some(target.clone()));
            Ok(Link::Text(target))
        })
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Inode>> {
        Box::pin(async move {
            Ok(self
                .share
                .find(self.message(Opcode::Lookup, &[name, b"\0"]))
                .await? as _)
        })
    }

    fn entries(&self, offset: u64) -> Boxed<'_, Vec<Entry>> {
        // Every listing asks for its end twice.
        let is_end = |(end, found)| {
            offset == end && offset != 0 && now() < found + TRUST && !self.has_changed_since(found)
        };
        if self.end.take().is_some_and(is_end) {
            return ready(Ok(Vec::new()));
        }
        Box::pin(async move {
            let (body, asked) = (
                IoIn {
                    offset,
                    size: LISTING as u32,
                    ..IoIn::default()
                },
                now(),
            );
            let message = self.message(Opcode::Readdir, &[body.as_bytes()]);
            let entries = parse_listing(&self.share.call_for_bytes(message, LISTING).await?);
            self.end.set(entries.is_empty().then_some((offset, asked)));
            Ok(entries)
        })
    }

    fn create<'a>(&'a self, name: Option<&'a [u8]>, new: NewInode<'a>) -> Boxed<'a, Rc<dyn Inode>> {
        Box::pin(async move {
            let made = self.make(name.ok_or(EOPNOTSUPP)?, new).await?;
            self.mark_changed();
            Ok(made as _)
        })
    }

    fn link<'a>(&'a self, name: &'a [u8], target: Rc<dyn Inode>) -> Boxed<'a> {
        Box::pin(async move {
            let message = self.message(
                Opcode::Link,
                &[node_of(&*target).id.as_bytes(), name, b"\0"],
            );
            self.share.find(message).await.map(|_| self.mark_changed())
        })
    }

    fn unlink<'a>(&'a self, name: &'a [u8], victim: &'a dyn Inode) -> Boxed<'a> {
        let is_folder = victim.metadata().file_type == FileType::Directory;
        Box::pin(async move {
            let opcode = if is_folder {
                Opcode::Rmdir
            } else {
                Opcode::Unlink
            };
            self.call::<()>(opcode, &[name, b"\0"]).await?;
            victim.lost_name();
            self.mark_changed();
            Ok(())
        })
    }

    fn rename<'a>(
        &'a self,
        name: &'a [u8],
        (to, to_name): (&'a dyn Inode, &'a [u8]),
        mode: RenameMode,
    ) -> Boxed<'a> {
        let to = node_of(to);
        let head = Rename2In {
            newdir: to.id,
            flags: match mode {
                RenameMode::Replace => 0,
                RenameMode::NoReplace => linux::RENAME_NOREPLACE,
                RenameMode::Exchange => linux::RENAME_EXCHANGE,
            },
            padding: 0,
        };
        Box::pin(async move {
            self.call::<()>(
                Opcode::Rename2,
                &[head.as_bytes(), name, b"\0", to_name, b"\0"],
            )
            .await?;
            self.mark_changed();
            to.mark_changed();
            Ok(())
        })
    }
}
