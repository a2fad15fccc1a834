//! What a volume should hold, and how it should answer.
//!
//! Each inode's owner is unique, and decides what every block of a file holds. So a block that was
//! never written, or that belongs elsewhere, always shows.

use std::collections::{BTreeMap, BTreeSet};

use redline_ext3::{Error, InodeNo, RenameMode};

use crate::machine::{FILE, FOLDER, Machine, ROOT, SYMLINK, run};

/// Everything by its path, but for `lost+found`.
pub type Tree = BTreeMap<String, Node>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    pub mode: u16,
    pub owner: u32,
    pub links: u16,
    pub attributes: BTreeMap<Vec<u8>, Vec<u8>>,
    /// `None` for a folder, and for a file that a task is changing.
    pub data: Option<Data>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Data {
    pub size: u64,
    pub blocks: BTreeSet<u64>,
}

#[derive(Default)]
pub struct Model {
    pub nodes: BTreeMap<InodeNo, Node>,
    pub names: BTreeMap<(InodeNo, String), InodeNo>,
    /// The inodes that have never had a name.
    pub unnamed: BTreeSet<InodeNo>,
    /// How many calls under way use each inode.
    pub users: BTreeMap<InodeNo, u32>,
}

pub fn block_contents(owner: u32, index: u64, block_size: u64) -> Vec<u8> {
    let stamp = (u64::from(owner) << 32 | index).to_le_bytes();
    stamp.repeat(block_size as usize / stamp.len())
}

pub fn link_target(owner: u32) -> Vec<u8> {
    format!("{owner}/").repeat(1 + owner as usize % 20).into()
}

impl Model {
    pub fn node(&mut self, number: InodeNo) -> &mut Node {
        self.nodes.get_mut(&number).unwrap()
    }

    fn is_folder(&self, number: InodeNo) -> bool {
        self.nodes[&number].mode == FOLDER
    }

    fn children(&self, dir: InodeNo) -> impl Iterator<Item = (&String, InodeNo)> {
        let range = (dir, String::new())..(InodeNo(dir.0 + 1), String::new());
        self.names
            .range(range)
            .map(|((_, name), &child)| (name, child))
    }

    fn holds(&self, top: InodeNo, dir: InodeNo) -> bool {
        top == dir || self.children(top).any(|(_, child)| self.holds(child, dir))
    }

    pub fn find(&self, dir: InodeNo, name: &str) -> Result<Option<InodeNo>, Error> {
        match self.nodes[&dir].links {
            0 => Err(Error::NotFound),
            _ => Ok(self.names.get(&(dir, name.into())).copied()),
        }
    }

    pub fn check_vacant(&self, dir: InodeNo, name: &str) -> Result<(), Error> {
        self.find(dir, name)?.map_or(Ok(()), |_| Err(Error::Exists))
    }

    pub fn add(&mut self, dir: InodeNo, name: &str, number: InodeNo) {
        self.names.insert((dir, name.into()), number);
        let folder = u16::from(self.is_folder(number));
        self.node(number).links += 1 + folder;
        self.node(dir).links += folder;
    }

    fn take(&mut self, dir: InodeNo, name: &str) {
        let number = self.names.remove(&(dir, name.into())).unwrap();
        let folder = u16::from(self.is_folder(number));
        self.node(number).links -= 1 + folder;
        self.node(dir).links -= folder;
    }

    pub fn link(&mut self, dir: InodeNo, name: &str, number: InodeNo) -> Result<(), Error> {
        self.check_vacant(dir, name)?;
        if self.nodes[&number].links == 0 && !self.unnamed.remove(&number) {
            return Err(Error::NotFound);
        }
        self.add(dir, name, number);
        Ok(())
    }

    pub fn remove(&mut self, dir: InodeNo, name: &str, folder: bool) -> Result<InodeNo, Error> {
        let number = self.find(dir, name)?.ok_or(Error::NotFound)?;
        match (self.is_folder(number), folder) {
            (true, false) => return Err(Error::IsFolder),
            (false, true) => return Err(Error::NotFolder),
            _ if self.children(number).next().is_some() => return Err(Error::NotEmpty),
            _ => self.take(dir, name),
        }
        Ok(number)
    }

    pub fn rename(
        &mut self,
        from: (InodeNo, &str),
        to: (InodeNo, &str),
        mode: RenameMode,
    ) -> Result<(InodeNo, Option<InodeNo>), Error> {
        let other = self.find(to.0, to.1)?;
        let moved = self.find(from.0, from.1)?.ok_or(Error::NotFound)?;
        let holds_source = other.is_some_and(|other| self.holds(other, from.0));
        match (mode, other) {
            (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
            (RenameMode::Exchange, None) => return Err(Error::NotFound),
            _ if other == Some(moved) => return Ok((moved, other)),
            _ if self.holds(moved, to.0) => return Err(Error::Invalid),
            (RenameMode::Exchange, _) if holds_source => return Err(Error::Invalid),
            _ if holds_source => return Err(Error::NotEmpty),
            (RenameMode::Exchange, Some(_)) => self.take(to.0, to.1),
            (_, Some(_)) => drop(self.remove(to.0, to.1, self.is_folder(moved))?),
            (_, None) => {}
        }
        self.take(from.0, from.1);
        self.add(to.0, to.1, moved);
        if let (RenameMode::Exchange, Some(other)) = (mode, other) {
            self.add(from.0, from.1, other);
        }
        Ok((moved, other))
    }

    pub fn set_attribute(
        &mut self,
        number: InodeNo,
        name: &[u8],
        value: Option<&[u8]>,
        must_exist: Option<bool>,
    ) -> Result<(), Error> {
        let attributes = &mut self.node(number).attributes;
        match (attributes.contains_key(name), must_exist, value) {
            (false, Some(true), _) => return Err(Error::NotFound),
            (true, Some(false), _) => return Err(Error::Exists),
            (.., Some(value)) => attributes.insert(name.into(), value.into()),
            (.., None) => attributes.remove(name),
        };
        Ok(())
    }

    pub fn tree(&self) -> Tree {
        let (mut tree, mut pending) = (Tree::new(), vec![(String::new(), ROOT)]);
        while let Some((path, dir)) = pending.pop() {
            for (name, child) in self.children(dir) {
                tree.insert(format!("{path}/{name}"), self.nodes[&child].clone());
                pending.push((format!("{path}/{name}"), child));
            }
        }
        tree
    }
}

/// Whether `found` is `expected`, but for the data of files that were being changed.
pub fn agrees(found: &Tree, expected: &Tree) -> bool {
    let same = |(found, expected): (&Node, &Node)| {
        let data = expected.data.as_ref().and(found.data.clone());
        Node {
            data,
            ..found.clone()
        } == *expected
    };
    found.keys().eq(expected.keys()) && found.values().zip(expected.values()).all(same)
}

impl Machine<'_> {
    /// Reads what a workload has made, and checks every byte of it.
    pub fn tree(&self) -> Tree {
        let (mut tree, mut pending) = (Tree::new(), vec![(String::new(), ROOT, ROOT)]);
        while let Some((path, dir, parent)) = pending.pop() {
            let entries = self.list(dir).unwrap();
            assert_eq!((entries[0].inode, entries[1].inode), (dir, parent));
            for entry in &entries[2..] {
                let path = format!("{path}/{}", str::from_utf8(&entry.name).unwrap());
                if path == "/lost+found" {
                    continue;
                }
                let node = self.read_node(entry.inode);
                if node.mode == FOLDER {
                    pending.push((path.clone(), entry.inode, dir));
                }
                assert!(tree.insert(path, node).is_none());
            }
        }
        tree
    }

    fn read_node(&self, number: InodeNo) -> Node {
        let (volume, block_size) = (self.volume(), self.block_size());
        let inode = run(volume.inode(self, number)).unwrap();
        let mut data = Data {
            size: inode.size,
            blocks: BTreeSet::new(),
        };
        if inode.mode == SYMLINK {
            assert_eq!(
                run(volume.read_link(self, number)),
                Ok(link_target(inode.uid))
            );
        }
        let mut offset = 0;
        while inode.mode == FILE && offset < volume.max_file_size() {
            let found = run(volume.map(self, number, offset, u64::MAX)).unwrap();
            if let Some(start) = found.disk_offset {
                let bytes = self.image.read(start, found.len as usize);
                for (index, block) in (offset / block_size..).zip(bytes.chunks(block_size as usize))
                {
                    assert!(
                        block == block_contents(inode.uid, index, block_size),
                        "a stale block"
                    );
                    data.blocks.insert(index);
                }
            }
            offset += found.len;
        }
        Node {
            mode: inode.mode,
            owner: inode.uid,
            links: inode.links,
            attributes: self.attributes(number).unwrap(),
            data: (inode.mode != FOLDER).then_some(data),
        }
    }
}
