//! Gives up its capabilities, and prints what it can still do with a file that is not its own.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};

use redline_test_programs::sys;

fn set_capabilities(bits: u32) -> bool {
    let (header, sets) = ([0x2008_0522_u32, 0], [bits, bits, 0, 0, 0, 0]);
    sys!(libc::SYS_capset, header.as_ptr(), sets.as_ptr()).is_ok()
}

fn main() {
    fs::create_dir("theirs").unwrap();
    fs::write("theirs/secret", "text").unwrap();
    for (path, mode) in [("theirs/secret", 0o600), ("theirs", 0o755)] {
        fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
        chown(path, Some(7), Some(7)).unwrap();
    }
    assert!(fs::read("theirs/secret").is_ok() && set_capabilities(0));
    let attempts = [
        fs::read("theirs/secret").map(drop),
        fs::write("theirs/new", ""),
        fs::remove_file("theirs/secret"),
        chown("theirs/secret", Some(0), None),
        fs::set_permissions("theirs/secret", Permissions::from_mode(0o644)),
        fs::write("ours", ""),
    ];
    println!(
        "{:?} {}",
        attempts.map(|attempt| attempt.err().and_then(|error| error.raw_os_error())),
        set_capabilities(u32::MAX)
    );
}
