//! The files that the probes and scripts read, at the same path on the host and in the guest.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use tempfile::TempDir;

use crate::{busybox, program, run};

/// A folder of them, which is removed when this is dropped.
pub struct Fixture {
    _folder: TempDir,
    /// Where it is.
    pub path: PathBuf,
}

impl Default for Fixture {
    fn default() -> Self {
        let folder = TempDir::new().unwrap();
        let path = folder.path().canonicalize().unwrap();
        let file = |name: &str, mode, bytes: &[u8]| {
            fs::write(path.join(name), bytes).unwrap();
            fs::set_permissions(path.join(name), Permissions::from_mode(mode)).unwrap();
        };
        file("text", 0o644, b"first line\nsecond line\nthird\n");
        file("empty", 0o600, b"");
        let large: Vec<u8> = (0..5_000_003u32)
            .map(|at| (at % 253 + at / 4096) as u8)
            .collect();
        file("large", 0o644, &large);
        fs::create_dir(path.join("folder")).unwrap();
        for number in 0..200 {
            file(&format!("folder/entry {number} é"), 0o644, b"");
        }

        // Another test's child could inherit a descriptor that this process writes a program
        // through, and executing that program would then fail with ETXTBSY. So `cp` writes them.
        let executable = |name: &str, bytes: &[u8]| {
            file("draft", 0o755, bytes);
            let mut copy = std::process::Command::new(busybox());
            run(
                copy.current_dir(&path).args(["cp", "-p", "draft", name]),
                b"",
            )
            .expect(0);
            fs::remove_file(path.join("draft")).unwrap();
        };
        let busybox_bytes = fs::read(busybox()).unwrap();
        executable("busybox", &busybox_bytes);
        executable("cases", &fs::read(program("cases")).unwrap());
        executable("script", b"#! ./busybox  sh \necho \"$0\" $# \"$@\"\n");
        executable("nested-script", b"#!./script one argument\n");
        executable("lost-script", b"#!./missing\n");
        executable("garbage", b"\x01\x02 neither ELF nor a script");
        executable("cut-elf", &busybox_bytes[..40]);

        let long_target = format!("{}text", "./".repeat(50));
        for (name, target) in [
            ("link", "text"),
            ("long-link", &long_target),
            ("folder-link", "folder"),
            ("dangling", "missing"),
            ("loop", "loop"),
        ] {
            symlink(target, path.join(name)).unwrap();
        }
        Self {
            _folder: folder,
            path,
        }
    }
}
