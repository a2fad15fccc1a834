//! `deny-devices ERRNO PROGRAM [ARG...]` runs a host program for which opening /dev/kvm fails.
//!
//! A seccomp filter fails each plain read-write `openat`, which is how devices are opened. That
//! needs no privilege, works for root too, and affects no other process.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

use libc::*;
use redline_test_programs::sys;

/// Offsets in `struct seccomp_data`.
const NUMBER: u32 = 0;
const THIRD_ARGUMENT: u32 = 32;

fn main() {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let errno: u32 = arguments[0].parse().expect("an error number comes first");
    let step = |code: u32, k, jf| sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let load = |offset| step(BPF_LD | BPF_W | BPF_ABS, offset, 0);
    let skip_unless = |value, steps| step(BPF_JMP | BPF_JEQ | BPF_K, value, steps);
    let mut filter = [
        load(NUMBER),
        skip_unless(SYS_openat as u32, 3),
        load(THIRD_ARGUMENT),
        skip_unless((O_RDWR | O_CLOEXEC) as u32, 1),
        step(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | errno, 0),
        step(BPF_RET | BPF_K, SECCOMP_RET_ALLOW, 0),
    ];
    let program = sock_fprog {
        len: filter.len() as u16,
        filter: filter.as_mut_ptr(),
    };
    sys!(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1).unwrap();
    sys!(
        SYS_prctl,
        PR_SET_SECCOMP,
        SECCOMP_MODE_FILTER,
        &raw const program
    )
    .unwrap();
    panic!(
        "{}",
        Command::new(&arguments[1]).args(&arguments[2..]).exec()
    );
}
