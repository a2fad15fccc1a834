//! Executing programs.

use std::ffi::CString;
use std::process::Command;
use std::{env, ptr};

use libc::*;

use crate::support::*;

cases![
    programs,
    scripts,
    errors,
    what_survives,
    large_arguments,
    spawning,
    auxiliary_vector
];

/// Prints what a new program was started with.
pub fn echo() {
    let brief = |text: String| {
        if text.len() > 99 {
            format!("{} bytes", text.len())
        } else {
            text
        }
    };
    show!(
        env::args().map(brief).collect::<Vec<_>>(),
        env::var("GREETING"),
        blocked()
    );
    show!([20, 21].map(|fd| sys!(SYS_fcntl, fd, F_GETFD)));
    let handler_of = |signal: i32| {
        let mut action = [0usize; 4];
        sys!(SYS_rt_sigaction, signal, 0, &raw mut action, 8).map(|_| action[0])
    };
    show!(handler_of(SIGUSR1), handler_of(SIGUSR2));
}

fn execute(path: &str, arguments: &[&str]) -> Outcome {
    let strings: Vec<_> = arguments
        .iter()
        .map(|&text| CString::new(text).unwrap())
        .collect();
    let list: Vec<_> = strings
        .iter()
        .map(|text| text.as_ptr())
        .chain([ptr::null()])
        .collect();
    let environment = [c"GREETING=hello there".as_ptr(), ptr::null()];
    let path = CString::new(path).unwrap();
    sys!(
        SYS_execve,
        path.as_ptr(),
        list.as_ptr(),
        environment.as_ptr()
    )
}

fn run(path: &str, arguments: &[&str]) -> Status {
    in_child(|| {
        show!(execute(path, arguments));
    })
}

/// This program is a static PIE, and busybox is linked for a fixed address.
fn programs() {
    show!(run("/proc/self/exe", &["another name", "echo", "", "é"]));
    show!(run("busybox", &["sh", "-c", "echo $GREETING; exit 9"]));
}

fn scripts() {
    show!(
        run("./script", &["lost", "one", "two words"]),
        run("./nested-script", &["lost", "x"])
    );
}

fn errors() {
    for path in [
        "missing",
        "",
        "text",
        "folder",
        "text/below",
        "loop",
        "garbage",
        "cut-elf",
        "lost-script",
    ] {
        show!((path, execute(path, &["name"])));
    }
    show!(
        sys!(SYS_execve, UNMAPPED, 0, 0),
        sys!(SYS_execve, c"busybox".as_ptr(), UNMAPPED, 0)
    );
}

fn what_survives() {
    sys!(SYS_dup3, 1, 20, 0).unwrap();
    sys!(SYS_dup3, 1, 21, O_CLOEXEC).unwrap();
    handle(SIGUSR1, 0, count);
    set_action(SIGUSR2, 0, SIG_IGN).unwrap();
    mask(SIG_BLOCK, &[SIGHUP]);
    show!(run("/proc/self/exe", &["cases", "echo"]));
}

fn large_arguments() {
    let (large, too_large) = ("x".repeat(100_000), "x".repeat(200_000));
    show!(run("/proc/self/exe", &["cases", "echo", &large, &large]));
    show!(execute("/proc/self/exe", &["cases", "echo", &too_large]));
}

/// The standard library uses `posix_spawn`, which shares memory with the child as `vfork` does and
/// reports a failed `exec` through it.
fn spawning() {
    show!(Command::new("./busybox").args(["echo", "spawned"]).output());
    show!(
        Command::new("./missing").status(),
        Command::new("./text").status()
    );

    let mut written_by_child = 0u32;
    let pid: i32;
    // SAFETY: the child touches no stack. It writes one live variable and exits.
    unsafe {
        std::arch::asm!(
            "syscall", "test eax, eax", "jnz 2f",
            "mov dword ptr [rsi], 42", "mov eax, {exit}", "syscall",
            "2:",
            exit = const SYS_exit,
            inlateout("eax") SYS_vfork as i32 => pid, in("rdi") 6, in("rsi") &raw mut written_by_child,
            out("rcx") _, out("r11") _,
        );
    }
    show!(written_by_child, reap(pid));
}

fn auxiliary_vector() {
    // SAFETY: it only reads the C library's copy of the vector.
    let value = |key| unsafe { getauxval(key) } as usize;
    show!(
        value(AT_PAGESZ),
        value(AT_PHENT),
        value(AT_PHNUM),
        value(AT_SECURE),
        value(AT_CLKTCK)
    );
    show!([0, 1, 2, 3].map(|offset| peek(value(AT_SYSINFO_EHDR) + offset)));
    show!((0..16).any(|offset| peek(value(AT_RANDOM) + offset) != 0));
}
