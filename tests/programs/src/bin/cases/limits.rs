//! The limits in docs/limits.md that a program meets: each can be reached, and not passed.

use std::arch::asm;
use std::process::Command;
use std::{fs, iter};

use libc::*;

use crate::support::*;

cases![descriptors, paths, arguments];

/// This takes too long on an emulated CPU.
pub const CROWD: &[Case] = &[("tasks", tasks)];

fn descriptors() {
    let last = iter::from_fn(|| sys!(SYS_dup, 0).ok()).last();
    assert_eq!((last, errno(sys!(SYS_dup, 0))), (Some(1023), Some(EMFILE)));
    let allow = |count: u64| errno(sys!(SYS_setrlimit, RLIMIT_NOFILE, [count; 2].as_ptr()));
    assert_eq!([65_537, 65_536].map(allow), [Some(EPERM), None]);
    let highest = [65_536, 65_535].map(|fd| errno(sys!(SYS_dup2, 0, fd)));
    assert_eq!(highest, [Some(EBADF), None]);
}

fn paths() {
    let open = |path: String| errno(open_path(&path, O_RDONLY));
    assert_eq!(open("/".repeat(4095)), None);
    assert_eq!(open("/".repeat(4096)), Some(ENAMETOOLONG));
    assert_eq!(open("n".repeat(255)), Some(ENOENT));
    assert_eq!(open("n".repeat(256)), Some(ENAMETOOLONG));

    let link = |number: u32| format!("/tmp/link-{number}");
    fs::write(link(0), "").unwrap();
    (0..41).for_each(|to| std::os::unix::fs::symlink(link(to), link(to + 1)).unwrap());
    assert_eq!([40, 41].map(link).map(open), [None, Some(ELOOP)]);
}

fn arguments() {
    const LONGEST: usize = (128 << 10) - 1;
    let run = |count, len| {
        let mut command = Command::new("/bin/busybox");
        command.arg("true").args(vec!["a".repeat(len); count]);
        let ended = command.status().map_err(|error| error.raw_os_error());
        ended.map(|status| status.success())
    };
    assert_eq!(run(15, LONGEST), Ok(true));
    assert_eq!(run(16, LONGEST), Err(Some(E2BIG)));
    assert_eq!(run(1, LONGEST + 1), Err(Some(E2BIG)));
}

fn tasks() {
    const FLAGS: i32 = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD;
    let add_thread = || {
        let result: i64;
        // SAFETY: the new thread uses no memory, and only sleeps until the process ends.
        unsafe {
            asm!(
                "syscall", "test rax, rax", "jnz 3f",
                "2: mov eax, 34", "syscall", "jmp 2b",
                "3:",
                inout("rax") SYS_clone => result, in("rdi") i64::from(FLAGS), in("rsi") 0usize,
                clobber_abi("C"),
            );
        }
        result
    };
    let made = iter::repeat_with(add_thread)
        .take_while(|&id| id > 0)
        .count();
    // This process and its parent are the other two.
    assert_eq!((made + 2, add_thread()), (32_768 - 256, -i64::from(EAGAIN)));
}
