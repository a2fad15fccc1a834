//! Mounts, and what only some file systems have. These run as root in a guest.

use std::ffi::CString;
use std::fs;
use std::os::unix::fs::MetadataExt;

use libc::*;

use crate::scratch::*;
use crate::support::*;

cases![
    kernels_own,
    busy,
    read_only,
    binds,
    own_root,
    bounded,
    swapped,
    holes,
    attributes
];

fn text(text: &str) -> CString {
    CString::new(text).unwrap()
}

fn mount(source: &str, target: &str, kind: &str, flags: c_ulong, options: &str) -> Option<i32> {
    let [source, target, kind, options] = [source, target, kind, options].map(text);
    errno(sys!(
        SYS_mount,
        source.as_ptr(),
        target.as_ptr(),
        kind.as_ptr(),
        flags,
        options.as_ptr()
    ))
}

fn unmount(target: &str, flags: i32) -> Option<i32> {
    let target = text(target);
    errno(sys!(SYS_umount2, target.as_ptr(), flags))
}

/// Enters a new folder, with a tmpfs at `m` in it.
fn enter_with_tmpfs(name: &str, options: &str) {
    enter(&format!("/tmp/{name}"));
    fs::create_dir("m").unwrap();
    fs::write("m/covered", "").unwrap();
    assert_eq!(mount("none", "m", "tmpfs", 0, options), None);
}

fn error<T>(result: std::io::Result<T>) -> Option<i32> {
    result.err().and_then(|error| error.raw_os_error())
}

fn kernels_own() {
    let names = ["/proc/self/task", "/proc/self/fd", "/sys/devices"];
    assert_eq!(
        names.map(|name| error(fs::remove_dir(name))),
        [Some(EPERM); 3]
    );
    assert_eq!(error(fs::remove_file("/proc/self/stat")), Some(EPERM));
    assert_eq!(
        error(fs::rename("/proc/self/stat", "/proc/self/comm")),
        Some(EPERM)
    );
}

fn busy() {
    enter_with_tmpfs("busy", "");
    assert_eq!(mount("none", "m", "nothing", 0, ""), Some(ENODEV));
    assert_eq!(mount("none", "m", "tmpfs", 0, "size=big"), Some(EINVAL));
    let fd = file_with("m/file", b"kept");
    assert!(
        fs::read_to_string("/proc/mounts")
            .unwrap()
            .contains("none /tmp/busy/m tmpfs rw")
    );
    assert_eq!(error(fs::rename("m/file", "file")), Some(EXDEV));
    assert_eq!(error(fs::remove_dir("m")), Some(EBUSY));
    assert_eq!(
        [unmount("m", 0), unmount(".", 0), unmount("/", 0)],
        [EBUSY, EINVAL, EBUSY].map(Some)
    );
    assert_eq!(unmount("m", MNT_DETACH), None);
    assert_eq!(listing("m"), ["covered"]);
    assert_eq!(get_at(fd, 9, 0).unwrap(), "kept");
}

fn read_only() {
    enter_with_tmpfs("read-only", "");
    let remount = || mount("", "m", "", MS_REMOUNT | MS_RDONLY | MS_NOEXEC, "");
    let fd = file_with("m/file", b"x");
    fs::copy("/bin/busybox", "m/busybox").unwrap();
    assert_eq!(remount(), Some(EBUSY));
    shut(fd);
    assert_eq!(remount(), None);
    let errors = [
        fs::write("m/file", ""),
        fs::create_dir("m/new"),
        fs::remove_file("m/file"),
    ];
    assert_eq!(errors.map(error), [Some(EROFS); 3]);
    assert_eq!(
        error(std::process::Command::new("m/busybox").status()),
        Some(EACCES)
    );
    assert_eq!(unmount("m", 0), None);
}

fn binds() {
    enter_with_tmpfs("binds", "");
    fs::write("m/inner", "").unwrap();
    for (target, flags, seen) in [("/tmp/flat", 0, "covered"), ("/tmp/deep", MS_REC, "inner")] {
        fs::create_dir(target).unwrap();
        assert_eq!(mount(".", target, "", MS_BIND | flags, ""), None);
        assert_eq!(listing(&format!("{target}/m")), [seen]);
    }
    assert_eq!(unmount("/tmp/deep", 0), Some(EBUSY));
    assert_eq!(
        mount("/tmp/deep", "/tmp/deep/m", "", MS_MOVE, ""),
        Some(ELOOP)
    );
    assert_eq!(
        mount("", "/tmp/flat", "", MS_REMOUNT | MS_BIND | MS_RDONLY, ""),
        None
    );
    assert_eq!(error(fs::write("/tmp/flat/file", "")), Some(EROFS));
    fs::write("file", "shared").unwrap();
    assert_eq!(contents("/tmp/flat/file").unwrap(), "shared");
}

fn own_root() {
    enter_with_tmpfs("root", "");
    fs::create_dir("m/proc").unwrap();
    assert_eq!(mount("proc", "m/proc", "proc", 0, ""), None);
    sys!(SYS_chroot, c"m".as_ptr()).unwrap();
    assert_eq!(error(std::env::current_dir()), Some(ENOENT));
    assert_eq!(listing("/../.."), ["proc"]);
    let mounts = fs::read_to_string("/proc/mounts").unwrap();
    let places: Vec<_> = mounts
        .lines()
        .map(|line| line.split(' ').nth(1).unwrap())
        .collect();
    assert_eq!(places, ["/", "/proc"]);
}

/// Writes until there is no room, and counts the pages.
fn fill(path: &str) -> usize {
    let fd = file_with(path, b"");
    let count = (0..)
        .take_while(|_| put(fd, &[7; PAGE]) == Ok(PAGE))
        .count();
    assert_eq!(errno(put(fd, b"x")), Some(ENOSPC));
    assert_eq!(fs::metadata(path).unwrap().len(), (count * PAGE) as u64);
    shut(fd);
    count
}

fn bounded() {
    enter_with_tmpfs("bounded", "size=64k");
    // A file counts as one page itself.
    assert_eq!(fill("m/file"), 15);
    assert_eq!(error(fs::write("m/other", "")), Some(ENOSPC));
    assert_eq!(mount("", "m", "", MS_REMOUNT, "size=128k"), None);
    fs::remove_file("m/file").unwrap();
    assert_eq!(fill("m/file"), 31);
    assert_eq!(unmount("m", 0), None);
}

/// `/dev/shm` holds more than all of memory, and leaves room to run a program.
fn swapped() {
    let info = fs::read_to_string("/proc/meminfo").unwrap();
    let memory: usize = info.split_whitespace().nth(1).unwrap().parse().unwrap();
    let pages = fill("/dev/shm/all");
    assert!(pages * PAGE > memory << 10, "{pages} pages");
    assert!(
        std::process::Command::new("/bin/busybox")
            .arg("true")
            .status()
            .unwrap()
            .success()
    );
    let fd = open_path("/dev/shm/all", O_RDONLY).unwrap();
    for page in (0..pages).step_by(97) {
        assert_eq!(
            get_at(fd, PAGE, (page * PAGE) as i64).unwrap(),
            "[\\x07*4096]"
        );
    }
    fs::remove_file("/dev/shm/all").unwrap();
}

fn holes() {
    const PUNCH: i32 = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    enter_with_tmpfs("holes", "");
    for path in ["file", "m/file"] {
        let fd = file_with(path, b"abc");
        let sectors = || sys!(SYS_fsync, fd).map(|_| fs::metadata(path).unwrap().blocks());
        sys!(SYS_fallocate, fd, 0, 0, 8 * PAGE).unwrap();
        assert_eq!(
            (sectors(), contents(path).unwrap()),
            (Ok(64), "abc[\\x00*32765]".into())
        );
        put_at(fd, &[b'x'; 8 * PAGE], 0).unwrap();
        let mapped = sys!(SYS_mmap, 0, 8 * PAGE, PROT_READ, MAP_SHARED, fd, 0).unwrap();
        assert_eq!(peek(mapped + 2 * PAGE), b'x');
        sys!(SYS_fallocate, fd, PUNCH, 100, 4 * PAGE).unwrap();

        assert_eq!(
            (sectors(), contents(path).unwrap()),
            (Ok(40), "[x*100][\\x00*16384][x*16284]".into())
        );
        assert_eq!(peek(mapped + 2 * PAGE), 0);
        sys!(SYS_fallocate, fd, FALLOC_FL_KEEP_SIZE, 0, 8 * PAGE).unwrap();
        assert_eq!(sectors(), Ok(64));
    }
}

fn attributes() {
    enter("/tmp/attributes");
    let fd = file_with("file", b"");
    let set = |name: &str, flags| {
        let name = text(name);
        errno(sys!(
            SYS_fsetxattr,
            fd,
            name.as_ptr(),
            c"value".as_ptr(),
            5,
            flags
        ))
    };
    let names = || {
        let mut bytes = [0u8; 64];
        let len = sys!(SYS_listxattr, c"file".as_ptr(), &raw mut bytes, 64).unwrap();
        let mut names: Vec<_> = bytes[..len]
            .split_inclusive(|&byte| byte == 0)
            .map(runs)
            .collect();
        names.sort();
        names
    };
    let outcomes = [
        set("user.a", XATTR_REPLACE),
        set("user.a", 0),
        set("user.a", XATTR_CREATE),
        set("trusted.b", 0),
        set("other.c", 0),
    ];
    assert_eq!(
        outcomes,
        [Some(ENODATA), None, Some(EEXIST), None, Some(EOPNOTSUPP)]
    );
    let mut value = [0u8; 5];
    let mut get = |room: usize| sys!(SYS_fgetxattr, fd, c"user.a".as_ptr(), &raw mut value, room);
    assert_eq!(
        (get(0), errno(get(4)), get(5)),
        (Ok(5), Some(ERANGE), Ok(5))
    );
    assert_eq!(
        (&value, names().concat()),
        (b"value", "trusted.b\\x00user.a\\x00".into())
    );
    sys!(SYS_setuid, 1000).unwrap();
    assert_eq!(
        (names().concat(), set("user.a", 0)),
        ("user.a\\x00".into(), Some(EACCES))
    );
}
