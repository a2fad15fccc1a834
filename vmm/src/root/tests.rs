//! The rules of `--add` and of finding the program, on folders made for each test.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixListener;

use redline_abi::boot::User;
use tempfile::TempDir;

use super::*;
use crate::failure::status;

struct Fixture {
    _dir: TempDir,
    host: PathBuf,
    root: Root,
}

impl Fixture {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        Self {
            host: dir.path().canonicalize().unwrap(),
            _dir: dir,
            root: Root::new(Vec::new(), None).unwrap(),
        }
    }

    fn file(&self, name: &str, mode: u32, text: &str) -> PathBuf {
        let path = self.host.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        path
    }

    /// `argument` starts in the fixture's folder.
    fn add(&mut self, argument: &str) -> Result<()> {
        self.root
            .add(self.host.join(argument).as_os_str())
            .map(drop)
    }

    fn size(&self, guest: impl AsRef<Path>) -> Option<u64> {
        match self.root.node(&self.root.resolve(guest.as_ref())?)?.content {
            Content::File { size, .. } => Some(size),
            _ => None,
        }
    }

    fn program(&mut self, name: impl AsRef<OsStr>) -> Result<PathBuf> {
        let search_path = OsStr::new("/bin:/usr/bin");
        (self.root).provide_program(name.as_ref(), Path::new("/"), search_path)
    }
}

#[test]
fn a_folder_merges_and_keeps_modes_times_and_links() {
    let mut f = Fixture::new();
    let tool = fs::File::open(f.file("tree/bin/tool", 0o4750, "1234")).unwrap();
    tool.set_modified(SystemTime::UNIX_EPOCH).unwrap();
    f.file("tree/bin/fork-bomb", 0o755, "12");
    symlink("bin", f.host.join("tree/sbin")).unwrap();
    UnixListener::bind(f.host.join("tree/socket")).unwrap();
    f.add("tree:/usr").unwrap();

    let tool = f.root.resolve(Path::new("/usr/sbin/tool")).unwrap();
    let tool = f.root.node(&tool).unwrap();
    assert_eq!((tool.permissions, tool.mtime), (0o4750, 0));
    assert_eq!(f.size("/usr/bin/fork-bomb"), Some(2), "replaces ours");
    assert!(f.size(builtin::PLAYER).is_some());
    assert!(f.root.find(Path::new("/usr/socket")).is_none());
}

#[test]
fn a_link_is_added_under_both_names() {
    let mut f = Fixture::new();
    let (real, alias) = (f.file("real/tool", 0o755, "1"), f.host.join("alias"));
    symlink("real/tool", &alias).unwrap();
    f.add("alias").unwrap();
    f.add("alias").unwrap();
    f.add("real").unwrap();
    assert_eq!(f.root.resolve(&alias), Some(real));
    assert_eq!(f.size(&alias), Some(1));
}

#[test]
fn paths_may_hold_colons_and_dots() {
    let mut f = Fixture::new();
    let file = f.file("a:/b:c", 0o644, "123");
    f.add("a:/../a:/b:c").unwrap();
    f.add("a:/b:c:/bin/").unwrap();
    f.add("a:/b:c:/../new/./x").unwrap();
    for path in [file.to_str().unwrap(), "/bin/b:c", "/new/x"] {
        assert_eq!(f.size(path), Some(3), "{path}");
    }
}

#[test]
fn bad_additions_say_why() {
    let mut f = Fixture::new();
    f.file("a", 0o644, "");
    f.file("b", 0o644, "");
    f.file("loops/file", 0o644, "");
    symlink("loop", f.host.join("loops/loop")).unwrap();
    UnixListener::bind(f.host.join("socket")).unwrap();
    f.add("a:/x").unwrap();
    f.add("loops:/").unwrap();
    for (argument, cause) in [
        ("missing", "No such file"),
        ("a:relative", "GUEST must start with /"),
        ("b:/x", "two different files"),
        ("b:/x/y", "/x is not a folder"),
        ("b:/bin", "--add FILE:/bin/"),
        ("b:/proc/b", "provides /proc"),
        ("b:/loop/b", "loop of symbolic links"),
        ("socket", "device, pipe or socket"),
    ] {
        let message = f.add(argument).unwrap_err().message;
        assert!(message.contains(cause), "{argument}: {message}");
    }
}

#[test]
fn a_file_that_shrinks_is_reported() {
    let mut f = Fixture::new();
    f.file("log", 0o644, "1234");
    f.add("log").unwrap();
    f.file("log", 0o644, "1");
    let failure = f.root.into_image(None, None, [0; 16]).unwrap_err();
    assert!(failure.message.contains("became shorter"), "{failure:?}");
}

#[test]
fn a_script_brings_its_interpreter() {
    let mut f = Fixture::new();
    let interpreter = f.file("interpreter", 0o755, "#!/usr/bin/player\n");
    let script = f.file("script", 0o755, &format!("#! {} -x", interpreter.display()));
    assert_eq!(f.program(&script).unwrap(), script);
    assert!(f.size(script).is_some() && f.size(interpreter).is_some());
    assert_eq!(f.program("player").unwrap(), Path::new(builtin::PLAYER));
}

#[test]
fn programs_that_cannot_run_get_the_shells_statuses() {
    use status::{CANNOT_RUN, NOT_FOUND};
    let mut f = Fixture::new();
    for (program, status, cause) in [
        ("no-such-program".into(), NOT_FOUND, "not found"),
        ("".into(), NOT_FOUND, "not found"),
        (f.file("a", 0o755, "#!/nowhere\n"), NOT_FOUND, "/nowhere"),
        (f.file("b", 0o755, "#!/bin/sh\r\n"), CANNOT_RUN, "carriage"),
        (f.file("c", 0o644, ""), CANNOT_RUN, "chmod +x"),
        ("/tmp".into(), CANNOT_RUN, "folder"),
    ] {
        let failure = f.program(&program).unwrap_err();
        assert_eq!(failure.status, status, "{failure:?}");
        assert!(failure.message.contains(cause), "{failure:?}");
    }
}

fn user(uid: u32) -> User {
    User {
        uid,
        gid: uid + 1,
        groups: vec![uid + 1],
    }
}

impl Fixture {
    /// Writes the image, and starts a second run on it.
    fn next_run(&mut self) {
        let root = std::mem::replace(&mut self.root, Root::new(Vec::new(), None).unwrap());
        let image = root.into_image(None, Some(64 << 20), [0; 16]).unwrap();
        image.complete().unwrap();
        self.root = Root::new(Vec::new(), Some(image)).unwrap();
    }

    /// Pretends that the host has this owner for an added file, which only root could arrange.
    fn set_host_owner(&mut self, guest: &str, uid: u32) {
        let node = names(Path::new(guest)).fold(&mut self.root.top, |node, name| {
            let Content::Folder(children) = &mut node.content else {
                panic!("{guest} is below a file");
            };
            children.get_mut(name).unwrap()
        });
        node.owner.uid = uid;
    }

    /// Checks the user and the permissions of files in the image.
    #[track_caller]
    fn assert_stored(&self, expected: &[(&str, u32, u16)]) {
        for &(path, uid, permissions) in expected {
            let stored = self.root.stored.as_ref().unwrap();
            let (_, inode) = stored.lookup(Path::new(path)).unwrap();
            let gid = if uid == 0 { 0 } else { user(uid).gid };
            let found = (inode.uid, inode.gid, inode.mode & 0o7777);
            assert_eq!(found, (uid, gid, permissions), "{path}");
        }
    }
}

#[test]
fn added_files_go_to_the_user_but_the_systems_stay_roots() {
    const UID: u32 = 100_000;
    for uid in [0, UID] {
        let mut f = Fixture::new();
        f.file("data/secret", 0o600, "");
        f.file("su", 0o4755, "");
        fs::set_permissions(f.host.join("data"), Permissions::from_mode(0o700)).unwrap();
        for guest in ["/root/work/data", "/tmp", "/etc/ours", "/etc/theirs"] {
            f.add(&format!("data:{guest}")).unwrap();
        }
        for (guest, host_owner) in [("/srv/su", 0), ("/srv/theirs", 77)] {
            f.add(&format!("su:{guest}")).unwrap();
            f.set_host_owner(guest, host_owner);
        }
        f.set_host_owner("/root/work/data/secret", 0);
        f.set_host_owner("/etc/ours/secret", 0);
        f.set_host_owner("/etc/theirs/secret", 101);
        if uid != 0 {
            f.root.set_user(&user(uid));
        }
        f.next_run();
        f.assert_stored(&[
            ("/root", 0, if uid == 0 { 0o700 } else { 0o755 }),
            ("/root/work", uid, 0o755),
            ("/root/work/data", uid, 0o700),
            ("/root/work/data/secret", uid, 0o600),
            ("/tmp", 0, if uid == 0 { 0o700 } else { 0o1777 }),
            ("/run/shm", 0, 0o1777),
            ("/srv/su", 0, 0o4755),
            ("/srv/theirs", uid, 0o4755),
            ("/etc/ours/secret", 0, 0o600),
            ("/etc/theirs/secret", uid, 0o600),
            ("/etc/passwd", 0, 0o644),
            (builtin::PLAYER, 0, 0o755),
            ("/", 0, 0o755),
        ]);
    }
}

#[test]
fn what_an_image_has_keeps_its_owner_and_mode() {
    let mut f = Fixture::new();
    f.file("old", 0o600, "");
    f.add("old:/srv/old").unwrap();
    f.root.set_user(&user(5));
    f.next_run();
    for guest in ["/srv/old", "/srv/new/file", "/root/file"] {
        f.add(&format!("old:{guest}")).unwrap();
    }
    f.root.set_user(&user(7));
    let closed = |path| f.root.closed_folder(&user(7), Path::new(path));
    assert_eq!(
        (closed("/root/file"), closed("/srv/old")),
        (Some("/root".into()), None)
    );
    f.next_run();
    f.assert_stored(&[
        ("/root", 0, 0o700),
        ("/srv", 5, 0o755),
        ("/srv/old", 5, 0o600),
        ("/srv/new", 7, 0o755),
        ("/srv/new/file", 7, 0o600),
    ]);
}

#[test]
fn a_file_is_read_as_the_guest_will_have_it() {
    let mut f = Fixture::new();
    let read = |f: &Fixture, path| f.root.read(Path::new(path), 1 << 20);
    assert!(read(&f, "/etc/passwd").unwrap().starts_with(b"root:"));
    let long = "stored\n".repeat(50_000);
    f.file("first/passwd", 0o644, &long);
    f.file("first/huge", 0o644, &"x".repeat((1 << 20) + 1));
    symlink("passwd", f.host.join("first/link")).unwrap();
    symlink("loop", f.host.join("first/loop")).unwrap();
    f.add("first:/etc").unwrap();
    for _added_then_stored in 0..2 {
        assert!(read(&f, "/etc/link").unwrap() == long.as_bytes());
        assert!(
            read(&f, "/etc/huge")
                .unwrap_err()
                .message
                .contains("over 1 MiB")
        );
        for path in ["/etc", "/etc/loop", "/etc/missing", "/lost+found"] {
            assert_eq!(read(&f, path).unwrap(), b"");
        }
        f.next_run();
    }
    f.file("second", 0o644, "added");
    f.add("second:/etc/passwd").unwrap();
    assert_eq!(read(&f, "/etc/link").unwrap(), b"added");
}
