//! The mount table, in the two forms that `/proc` has for it.

use super::Subject;
use crate::prelude::*;
use crate::vfs::{Mount, MountFlags};

/// A field of a line, in which white space is written in octal.
fn field(text: &[u8]) -> String {
    let escape = |letter: char| match letter {
        ' ' | '\t' | '\n' | '\\' => format!("\\{:03o}", letter as u32),
        _ => letter.into(),
    };
    String::from_utf8_lossy(text).chars().map(escape).collect()
}

fn options(mount: &Mount) -> String {
    let has = |flag, text| {
        if mount.flags.get().contains(flag) {
            text
        } else {
            ""
        }
    };
    let access = if has(MountFlags::READ_ONLY, "ro").is_empty() {
        "rw"
    } else {
        "ro"
    };
    let others = [
        has(MountFlags::NO_SET_ID, ",nosuid"),
        has(MountFlags::NO_DEVICES, ",nodev"),
        has(MountFlags::NO_EXECUTE, ",noexec"),
    ];
    format!("{access}{},noatime", others.concat())
}

/// A line for each mount. `line` is also given its place, its type and its source.
fn lines(subject: Subject, line: fn(&Rc<Mount>, [&str; 3]) -> String) -> String {
    let vfs = subject.system.vfs;
    let root = subject
        .process()
        .map_or(vfs.root(), |process| process.fs.root());
    let describe = |mount: &Rc<Mount>| {
        let (place, superblock) = (field(&mount.top().text(&root)), mount.superblock());
        line(
            mount,
            [
                &place,
                superblock.fs.identity().0,
                &field(&superblock.source),
            ],
        )
    };
    vfs.mounts()
        .iter()
        .filter(|mount| mount.top().is_below(&root))
        .map(describe)
        .collect()
}

pub(super) fn table(subject: Subject) -> String {
    lines(subject, |mount, [place, kind, source]| {
        format!("{source} {place} {kind} {} 0 0\n", options(mount))
    })
}

pub(super) fn details(subject: Subject) -> String {
    lines(subject, |mount, [place, kind, source]| {
        let (id, device, options) = (mount.id, mount.superblock().device, options(mount));
        let (parent, part) = (
            mount.point().map_or(id, |it| it.mount.id),
            field(&mount.part()),
        );
        format!("{id} {parent} 0:{device} {part} {place} {options} - {kind} {source} rw\n")
    })
}
