//! The rules of `--add` and of finding the program, on folders made for each test.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixListener;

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
