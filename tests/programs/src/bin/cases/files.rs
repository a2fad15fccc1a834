//! Reading files and folders, and the devices.

use std::os::unix::fs::MetadataExt;
use std::{env, fs};

use libc::*;

use crate::support::*;

cases![
    reading,
    large_file,
    metadata,
    folders,
    links,
    working_folder,
    open_errors,
    devices,
    own_files
];

fn reading() {
    let fd = open_path("text", O_RDONLY).unwrap();
    let mut bytes = [0u8; 4];
    show!(
        get(fd, 6),
        sys!(SYS_pread64, fd, &raw mut bytes, 4, 1),
        bytes
    );
    show!(
        in_child(|| _ = get(fd, 2)),
        sys!(SYS_lseek, fd, 0, SEEK_CUR)
    );
    show!(
        sys!(SYS_lseek, fd, -3i64, SEEK_END),
        get(fd, 99),
        get(fd, 99)
    );
    show!(
        sys!(SYS_lseek, fd, 1000, SEEK_SET),
        get(fd, 1),
        sys!(SYS_lseek, fd, -1i64, SEEK_SET)
    );
    show!(
        put(fd, b"x"),
        sys!(SYS_ioctl, fd, TCGETS, &raw mut bytes),
        fs::read("empty")
    );
}

/// It is long enough to need doubly indirect blocks.
fn large_file() {
    let bytes = fs::read("large").unwrap();
    let hash = bytes.iter().fold(0u64, |hash, &byte| {
        hash.wrapping_mul(31).wrapping_add(byte.into())
    });
    show!(bytes.len(), hash);
}

fn metadata() {
    for path in ["text", "empty", "script", "link", "dangling"] {
        let summary =
            |data: fs::Metadata| format!("{:o} {} {}", data.mode(), data.len(), data.nlink());
        show!((
            path,
            fs::metadata(path).map(summary),
            fs::symlink_metadata(path).map(summary)
        ));
    }
    let inode = |path| fs::metadata(path).unwrap().ino();
    show!(
        inode("text") == inode("link"),
        inode("text") == inode("empty"),
        inode(".") == inode("folder/..")
    );
    let access = |path: &std::ffi::CStr, mode: i32| sys!(SYS_access, path.as_ptr(), mode);
    show!(
        access(c"text", R_OK),
        access(c"text", X_OK),
        access(c"script", X_OK),
        access(c"dangling", F_OK)
    );
}

fn folders() {
    for path in [".", "folder"] {
        let entries = fs::read_dir(path).unwrap().map(Result::unwrap);
        let kind = |kind: fs::FileType| (kind.is_dir(), kind.is_symlink());
        let mut entries: Vec<_> = entries
            .map(|entry| (entry.file_name(), kind(entry.file_type().unwrap())))
            .collect();
        entries.sort();
        show!(entries);
    }
    let fd = open_path("folder", O_RDONLY | O_DIRECTORY).unwrap();
    let mut buffer = [0u64; 12];
    let mut list = |size: usize| sys!(SYS_getdents64, fd, &raw mut buffer, size);
    show!(list(8), get(fd, 1));
    for _ in 0..2 {
        show!(std::iter::from_fn(|| list(96).ok().filter(|&size| size > 0)).sum::<usize>());
        sys!(SYS_lseek, fd, 0, SEEK_SET).unwrap();
    }
    show!(sys!(SYS_openat, fd, c"../text".as_ptr(), O_RDONLY).map(|fd| get(fd as i32, 5)));
}

fn links() {
    for path in [
        "link",
        "long-link",
        "dangling",
        "loop",
        "text",
        "folder-link/../link",
    ] {
        show!((path, fs::read_link(path), fs::read_to_string(path)));
    }
    let mut start = [0u8; 2];
    show!(
        sys!(SYS_readlink, c"link".as_ptr(), &raw mut start, 2),
        start
    );
}

fn working_folder() {
    let start = open_path(".", O_RDONLY).unwrap();
    show!(
        env::set_current_dir("folder-link"),
        env::current_dir(),
        env::set_current_dir("../text")
    );
    show!(
        sys!(SYS_fchdir, start),
        env::current_dir(),
        sys!(SYS_getcwd, map(1, MAP_PRIVATE), 2)
    );
    show!(env::set_current_dir("/../.."), env::current_dir());
}

fn open_errors() {
    show!(
        open_path("missing", 0),
        open_path("", 0),
        open_path("text/", 0),
        open_path("text/.", 0)
    );
    show!(
        open_path("text", O_DIRECTORY),
        open_path("link", O_NOFOLLOW),
        open_path("folder", O_WRONLY)
    );
    show!(
        open_path(&"x".repeat(256), 0),
        open_path(&"x/".repeat(3000), 0)
    );
}

fn devices() {
    let [null, zero, random] = ["/dev/null", "/dev/zero", "/dev/urandom"].map(|path| {
        let data = fs::metadata(path).unwrap();
        show!((path, data.mode() & S_IFMT == S_IFCHR, data.rdev()));
        open_path(path, O_RDWR).unwrap()
    });
    show!(
        get(null, 9),
        put(null, b"gone"),
        get(zero, 3),
        put(zero, b"gone")
    );
    for whence in SEEK_SET..=SEEK_HOLE + 1 {
        show!([null, zero].map(|fd| [-9i64, 9].map(|by| sys!(SYS_lseek, fd, by, whence))));
    }
    show!(open_path("/dev/null", O_WRONLY | O_CREAT | O_TRUNC).is_ok());
    show!(sys!(SYS_mmap, 0, PAGE, PROT_READ, MAP_PRIVATE, zero, 0).map(peek));
    show!(get(random, 16) == get(random, 16));
    let mut bytes = [0u8; 16];
    show!(sys!(SYS_getrandom, &raw mut bytes, 16, 0), bytes == [0; 16]);
}

fn own_files() {
    show!(env::current_exe());
    sys!(SYS_dup2, open_path("link", O_RDONLY).unwrap(), 30).unwrap();
    show!(
        fs::read_link("/proc/self/fd/30"),
        fs::read_to_string("/proc/self/fd/30")
    );
    show!(fs::read_link("/proc/self/fd/31"));
}
