//! The files in `/proc`: memory figures, and for each process its program, working folder and
//! descriptors.

use super::{Access, Entry, Fd, Kind, Link, Metadata, Node, Transfer, Volume, disk, pipe};
use crate::memory;
use crate::prelude::*;
use crate::process::{Pid, Process, table};

#[derive(Clone, Copy)]
enum ProcNode {
    Root,
    SelfLink,
    MemoryInfo,
    Process(Pid),
    Program(Pid),
    Workdir(Pid),
    Descriptors(Pid),
    Descriptor(Pid, Fd),
}

pub(super) fn folder() -> Rc<dyn Node> {
    Rc::new(ProcNode::Root)
}

/// Reads a number that is written the one plain way.
fn number(name: &[u8]) -> Option<u32> {
    let number: u32 = str::from_utf8(name).ok()?.parse().ok()?;
    (format!("{number}").as_bytes() == name).then_some(number)
}

impl ProcNode {
    /// The children whose names are fixed.
    fn named_children(self) -> Vec<(&'static str, Self)> {
        match self {
            Self::Root => vec![("meminfo", Self::MemoryInfo), ("self", Self::SelfLink)],
            Self::Process(pid) => vec![
                ("cwd", Self::Workdir(pid)),
                ("exe", Self::Program(pid)),
                ("fd", Self::Descriptors(pid)),
            ],
            _ => Vec::new(),
        }
    }

    /// The first child whose name is a number, from `lowest` on.
    fn numbered_child(self, lowest: u32) -> Option<(u32, Self)> {
        match self {
            Self::Root => {
                let pid = table::process_after(Pid(lowest.saturating_sub(1)))?.pid;
                Some((pid.0, Self::Process(pid)))
            }
            Self::Descriptors(pid) => {
                let files = &table::process(pid).ok()?.files;
                let fd = files
                    .numbers()
                    .skip(lowest as usize)
                    .find(|&fd| files.get_any(fd).is_ok())?;
                Some((fd.0 as u32, Self::Descriptor(pid, fd)))
            }
            _ => None,
        }
    }

    fn target(self, caller: &Process) -> Option<Link> {
        let process = |pid| table::process(pid).ok();
        Some(match self {
            Self::SelfLink => Link::Path(format!("{}", caller.pid.0).into()),
            Self::Program(pid) => Link::Direct(process(pid)?.program.borrow().clone()?),
            Self::Workdir(pid) => Link::Direct(process(pid)?.workdir.borrow().clone()),
            Self::Descriptor(pid, fd) => {
                Link::Direct(process(pid)?.files.get_any(fd).ok()?.place.clone())
            }
            _ => return None,
        })
    }
}

impl Node for ProcNode {
    fn metadata(&self) -> Metadata {
        let (kind, pid, number) = match *self {
            Self::Root => (Kind::Folder, Pid(0), 1),
            Self::SelfLink => (Kind::Symlink, Pid(0), 2),
            Self::MemoryInfo => (Kind::File, Pid(0), 3),
            Self::Process(pid) => (Kind::Folder, pid, 1),
            Self::Program(pid) => (Kind::Symlink, pid, 2),
            Self::Workdir(pid) => (Kind::Symlink, pid, 3),
            Self::Descriptors(pid) => (Kind::Folder, pid, 4),
            Self::Descriptor(pid, fd) => (Kind::Symlink, pid, 256 + fd.0 as u64),
        };
        let permissions = match kind {
            Kind::Folder => 0o555,
            Kind::File => 0o444,
            _ => 0o777,
        };
        Metadata::synthetic(
            Volume::Processes,
            u64::from(pid.0) << 32 | number,
            kind,
            permissions,
        )
    }

    fn open(&self, access: Access) -> Boxed<'_, Option<Rc<dyn Node>>> {
        let text = matches!(self, Self::MemoryInfo).then(memory_info);
        let snapshot =
            text.map(|text| Rc::new(Snapshot(self.metadata(), text.into())) as Rc<dyn Node>);
        ready(ensure(access == Access::READ, EACCES).and(Ok(snapshot)))
    }

    fn lookup<'a>(&'a self, name: &'a [u8]) -> Boxed<'a, Rc<dyn Node>> {
        let child = match number(name) {
            Some(wanted) => self
                .numbered_child(wanted)
                .filter(|(found, _)| *found == wanted)
                .map(|(_, child)| child),
            None => self
                .named_children()
                .into_iter()
                .find(|(found, _)| found.as_bytes() == name)
                .map(|(_, child)| child),
        };
        ready(
            child
                .map(|child| Rc::new(child) as Rc<dyn Node>)
                .ok_or(ENOENT),
        )
    }

    fn entries(&self, position: u64) -> Boxed<'_, Vec<Entry>> {
        /// The position of the child whose name is 0.
        const NUMBERED: u64 = 256;
        let named = (2..)
            .zip(self.named_children())
            .map(|(at, (name, child))| (at, name.into(), child.metadata()));
        let first = u32::try_from(position.saturating_sub(NUMBERED))
            .ok()
            .and_then(|lowest| self.numbered_child(lowest));
        let numbered = core::iter::successors(first, |(number, _)| self.numbered_child(number + 1))
            .map(|(number, child)| {
                (
                    NUMBERED + u64::from(number),
                    format!("{number}").into(),
                    child.metadata(),
                )
            });
        ready(Ok(Entry::list(self, position, named.chain(numbered))))
    }

    fn read_link<'a>(&'a self, caller: &'a Process) -> Boxed<'a, Link> {
        ready(self.target(caller).ok_or(ENOENT))
    }
}

/// The text of a file as it stood when it was opened.
struct Snapshot(Metadata, Vec<u8>);

impl Node for Snapshot {
    fn metadata(&self) -> Metadata {
        self.0
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(transfer.give_bytes(self.1.get(transfer.position as usize..).unwrap_or_default()))
    }
}

fn memory_info() -> alloc::string::String {
    use redline_machine::{free_frames, heap_frames, table_frames, total_frames};
    let (cached, kernel) = (
        disk::cache::total_pages(),
        heap_frames() + table_frames() + pipe::total_pages(),
    );
    [
        ("MemTotal:", total_frames()),
        ("MemFree:", free_frames()),
        ("MemAvailable:", memory::available()),
        ("Buffers:", 0),
        ("Cached:", cached),
        ("SwapTotal:", memory::total_slots()),
        ("SwapFree:", memory::free_slots()),
        (
            "AnonPages:",
            total_frames().saturating_sub(free_frames() + cached + kernel),
        ),
        ("Slab:", heap_frames() + pipe::total_pages()),
        ("PageTables:", table_frames()),
    ]
    .map(|(name, pages)| format!("{name:<16}{:>8} kB\n", pages * PAGE_SIZE / 1024))
    .concat()
}
