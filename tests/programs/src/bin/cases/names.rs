//! Making, moving and removing names.

use std::ffi::CStr;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use libc::*;

use crate::scratch::*;
use crate::support::*;

cases![
    folders,
    hard_links,
    symbolic_links,
    renaming,
    rename_errors,
    renaming_is_a_change,
    unlinked_while_open,
    removed_folder,
    emptied_while_listed
];

fn make_folder(path: &CStr) -> Outcome {
    sys!(SYS_mkdir, path.as_ptr(), 0o777)
}

fn rename(from: &CStr, to: &CStr, flags: u32) -> Outcome {
    sys!(
        SYS_renameat2,
        AT_FDCWD,
        from.as_ptr(),
        AT_FDCWD,
        to.as_ptr(),
        flags
    )
}

fn folders() {
    enter("folders");
    shut(file_with("file", b""));
    symlink("a", "link").unwrap();
    for path in [
        c"a", c"a", c"a/b/", c"x/y", c"file", c"file/x", c"link", c"link/c", c".", c"",
    ] {
        show!((path, make_folder(path)));
    }
    show!(describe("a/b"), listing("a"));
    for path in [c"a", c"file/", c"missing", c"."] {
        show!((path, sys!(SYS_unlink, path.as_ptr())));
    }
    for path in [
        c"a", c"file", c"link", c"a/b/.", c"a/b/..", c"a/b/", c"link/c", c"a", c"a",
    ] {
        show!((path, sys!(SYS_rmdir, path.as_ptr())));
    }
    show!(
        sys!(SYS_unlinkat, AT_FDCWD, c"file".as_ptr(), 1),
        listing(".")
    );
}

fn hard_links() {
    enter("hard-links");
    let fd = file_with("a", b"one");
    symlink("a", "soft").unwrap();
    let link = |from: &CStr, to: &CStr, flags: i32| {
        sys!(
            SYS_linkat,
            AT_FDCWD,
            from.as_ptr(),
            AT_FDCWD,
            to.as_ptr(),
            flags
        )
    };
    show!(
        link(c"a", c"b", 0),
        put(fd, b" two"),
        describe("b"),
        contents("b")
    );
    show!(
        link(c"a", c"b", 0),
        link(c"x", c"y", 0),
        link(c".", c"y", 0),
        link(c"a", c"x/y", 0)
    );
    show!(link(c"soft", c"c", 0), describe("c"));
    show!(link(c"soft", c"d", AT_SYMLINK_FOLLOW), describe("d"));
    show!(
        fs::remove_file("a"),
        describe("b"),
        contents("b"),
        contents("soft")
    );
}

fn symbolic_links() {
    enter("symbolic-links");
    for len in [0, 1, 59, 60, 1000, 4096] {
        let (name, target) = (len.to_string(), "t".repeat(len));
        show!(symlink(&target, &name), describe(&name));
        show!(fs::read_link(&name).map(|read| read.as_os_str() == &*target));
    }
    show!(
        symlink("x", "1"),
        symlink("x", "new/"),
        fs::write("1", "through"),
        contents("t")
    );
    show!(fs::remove_file("1"), fs::remove_file("1000"), listing("."));
}

fn renaming() {
    enter("renaming");
    let [_, old, _] = ["a", "b", "c"].map(|name| file_with(name, name.as_bytes()));
    show!(
        rename(c"a", c"b", 0),
        contents("a"),
        contents("b"),
        get_at(old, 9, 0)
    );
    show!(
        rename(c"b", c"c", RENAME_NOREPLACE),
        rename(c"b", c"c", RENAME_EXCHANGE)
    );
    show!(contents("b"), contents("c"), fs::hard_link("b", "twin"));
    show!(
        rename(c"b", c"twin", 0),
        rename(c"b", c"b", 0),
        listing(".")
    );

    show!([c"d", c"d/inner", c"e", c"e/empty"].map(make_folder));
    let inode = |path| fs::metadata(path).unwrap().ino();
    std::env::set_current_dir("d/inner").unwrap();
    show!(
        rename(c"../../d", c"../../e/empty", 0),
        std::env::current_dir()
    );
    show!(inode("../..") == inode("../../../e"), listing("../../.."));
}

fn renaming_is_a_change() {
    enter("change");
    // It stays open, and so in the kernel's caches.
    file_with("old", b"");
    let changed = |path| {
        fs::metadata(path)
            .map(|it| (it.ctime(), it.ctime_nsec()))
            .unwrap()
    };
    let before = changed("old");
    // Some file systems keep only seconds, but a share trusts what it has just been told.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    assert_eq!(changed("old"), before);
    rename(c"old", c"new", 0).unwrap();
    show!(changed("new") > before);
}

fn rename_errors() {
    enter("rename-errors");
    show!([c"d", c"d/inner", c"empty"].map(make_folder));
    shut(file_with("file", b""));
    for (from, to) in [
        (c"missing", c"x"),
        (c"file", c"missing/x"),
        (c"file", c"empty"),
        (c"file", c"x/"),
        (c"file/", c"x"),
        (c"empty", c"file"),
        (c"empty", c"d"),
        (c"d", c"d/inner/x"),
        (c"d/inner", c"d"),
        (c".", c"x"),
        (c"empty", c"d/.."),
        (c"file", c"/proc/x"),
    ] {
        show!((from, to, rename(from, to, 0)));
    }
    show!(
        rename(c"file", c"x", RENAME_EXCHANGE),
        rename(c"file", c"d", 3),
        listing(".")
    );
}

fn unlinked_while_open() {
    enter("unlinked-while-open");
    let file = fs::File::create_new("a").unwrap();
    let fd = std::os::fd::AsRawFd::as_raw_fd(&file);
    show!(
        put(fd, &[b'a'; 70_000]),
        fs::remove_file("a"),
        file.metadata().unwrap().nlink()
    );
    shut(file_with("a", &[b'b'; 70_000]));
    show!(put(fd, b"more"), file.sync_all(), get_at(fd, 99_999, 0));
    show!(file.set_len(5), get_at(fd, 99, 0), contents("a"));
}

fn removed_folder() {
    enter("removed-folder");
    show!(fs::remove_dir("../removed-folder"), std::env::current_dir());
    show!(
        create("a", O_WRONLY, 0o600),
        make_folder(c"b"),
        listing(".")
    );
}

fn emptied_while_listed() {
    enter("emptied-while-listed");
    (0..400).for_each(|number| shut(file_with(&format!("{number:0200}"), b"")));
    let remove = |entry: std::io::Result<fs::DirEntry>| fs::remove_file(entry?.path());
    show!(
        fs::read_dir(".").unwrap().flat_map(remove).count(),
        listing(".")
    );
}
