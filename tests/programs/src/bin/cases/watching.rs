//! inotify.

use std::ffi::CStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use libc::*;

use crate::scratch::*;
use crate::support::*;

cases![life_of_a_file, moves, options, mistakes];

/// All but what differs with the file system, or comes of the test's own looking.
const CHANGES: u32 = IN_ALL_EVENTS & !IN_ACCESS;

pub fn new() -> i32 {
    sys!(SYS_inotify_init1, IN_NONBLOCK).unwrap() as i32
}

pub fn watch(instance: i32, path: &CStr, mask: u32) -> Outcome {
    sys!(SYS_inotify_add_watch, instance, path.as_ptr(), mask)
}

/// The watch, mask and name of each event that waits, and whether it has the last one's cookie.
pub fn events(instance: i32) -> Vec<String> {
    let mut bytes = vec![0u8; 1 << 20];
    let len = sys!(SYS_read, instance, bytes.as_mut_ptr(), bytes.len()).unwrap_or(0);
    let (mut rest, mut found, mut last) = (&bytes[..len], Vec::new(), 0);
    while let Some((header, after)) = rest.split_first_chunk::<16>() {
        let [id, mask, cookie, len] =
            [0, 1, 2, 3].map(|at| i32::from_le_bytes(header.as_chunks().0[at]));
        let (name, paired) = (&after[..len as usize], cookie != 0 && cookie == last);
        found.push(format!("{id} {mask:#x} {} {paired}", runs(name)));
        (rest, last) = (&after[len as usize..], cookie);
    }
    found
}

fn life_of_a_file() {
    enter("life");
    let instance = new();
    show!(watch(instance, c".", CHANGES));
    let fd = file_with("a", b"one");
    show!(watch(instance, c"a", IN_ALL_EVENTS), events(instance));
    show!(put(fd, b"two"), get_at(fd, 1, 0), events(instance));
    fs::set_permissions("a", fs::Permissions::from_mode(0o600)).unwrap();
    show!(sys!(SYS_ftruncate, fd, 1), events(instance));
    shut(fd);
    fs::hard_link("a", "a name of over sixteen bytes").unwrap();
    show!(events(instance));
    for name in ["a name of over sixteen bytes", "a"] {
        fs::remove_file(name).unwrap();
        show!(events(instance));
    }
}

fn moves() {
    enter("moves");
    let instance = new();
    _ = ["a", "b"].map(|name| fs::write(name, "x"));
    fs::create_dir("folder").unwrap();
    show!([c".", c"a", c"b", c"folder"].map(|path| watch(instance, path, CHANGES)));
    for (from, to) in [("a", "b"), ("b", "folder/c"), ("folder", "moved")] {
        fs::rename(from, to).unwrap();
        show!(events(instance));
    }
    fs::remove_file("moved/c").unwrap();
    fs::remove_dir("moved").unwrap();
    show!(events(instance));
}

fn options() {
    enter("options");
    let (instance, fd) = (new(), file_with("a", b""));
    for mask in [
        IN_MODIFY | IN_ONESHOT,
        IN_MODIFY,
        IN_ATTRIB | IN_MASK_ADD,
        IN_ATTRIB,
    ] {
        show!(watch(instance, c"a", mask), put(fd, b"x"), put(fd, b"y"));
        let mut waiting = 0;
        show!(
            sys!(SYS_ioctl, instance, FIONREAD, &raw mut waiting),
            waiting,
            events(instance)
        );
    }
    show!(watch(instance, c"a", IN_MODIFY | IN_MASK_CREATE));
    show!([2, 2].map(|id| sys!(SYS_inotify_rm_watch, instance, id)));
    show!(get(instance, 15), events(instance), get(instance, 16));
}

fn mistakes() {
    enter("mistakes");
    let (instance, fd) = (new(), file_with("a", b""));
    show!(
        sys!(SYS_inotify_init1, 1),
        watch(instance, c"a", 0),
        watch(instance, c"a", IN_OPEN | IN_ONLYDIR),
        watch(instance, c"missing", IN_OPEN),
        watch(fd, c"a", IN_OPEN),
        watch(999, c"a", IN_OPEN),
        sys!(SYS_inotify_rm_watch, instance, 7)
    );
}
