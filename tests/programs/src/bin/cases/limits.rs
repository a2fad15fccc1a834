//! The limits in docs/limits.md that a program meets: each can be reached, and not passed.

use std::arch::asm;
use std::process::Command;
use std::{fs, iter};

use libc::*;

use crate::sockets::connected;
use crate::support::*;

cases![
    descriptors,
    paths,
    arguments,
    passed_descriptors,
    socket_cycles,
    segments,
    nested_epolls
];

/// These take too long on an emulated CPU.
pub const CROWD: &[Case] = &[("tasks", tasks), ("folders", folders)];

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

/// Sends `count` copies of `fd`, or with `SYS_recvmsg` receives one. Returns the first.
fn pass(call: c_long, socket: i32, fd: i32, count: usize) -> Result<i32, Errno> {
    let len = 16 + 4 * count;
    let mut control = [
        vec![len as i32, 0, SOL_SOCKET, SCM_RIGHTS],
        vec![fd; count + 1],
    ]
    .concat();
    let mut byte = 0u8;
    let vector = [&raw mut byte as usize, 1];
    let (vector, control_at) = (&raw const vector as usize, control.as_mut_ptr() as usize);
    let mut message = [0, 0, vector, 1, control_at, len, 0];
    sys!(call, socket, &raw mut message, 0).map(|_| control[4])
}

fn passed_descriptors() {
    let [near, far] = connected(SOCK_DGRAM);
    let send = |count| errno(pass(SYS_sendmsg, near, 0, count));
    assert_eq!(send(254), Some(EINVAL));
    assert_eq!([253, 253, 253, 253, 12].map(send), [None; 5]);
    assert_eq!(send(1), Some(ETOOMANYREFS));
    get(far, 1).unwrap();
    assert_eq!(send(253), None);
}

/// A socket that only its own messages hold is freed, and one that can be reached is not.
fn socket_cycles() {
    let cycle = |cargo| {
        let [near, far] = connected(SOCK_DGRAM);
        pass(SYS_sendmsg, near, cargo, 1).unwrap();
        pass(SYS_sendmsg, near, far, 200).unwrap();
        shut(near);
        far
    };
    let ([near, far], [reader, writer]) = (connected(SOCK_DGRAM), new_pipe(O_NONBLOCK));
    let kept = cycle(writer);
    pass(SYS_sendmsg, near, kept, 1).unwrap();
    [kept, writer].into_iter().for_each(shut);
    (0..20).for_each(|_| shut(cycle(0)));
    in_child(|| ());
    assert_eq!(errno(get(reader, 1)), Some(EAGAIN));

    shut(pass(SYS_recvmsg, far, -1, 1).unwrap());
    in_child(|| ());
    assert_eq!(get(reader, 1), Ok(String::new()));
}

fn segments() {
    let mut system = zeroed!(sysinfo);
    sys!(SYS_sysinfo, &raw mut system).unwrap();
    let most = system.totalram / 4 + system.totalswap / 2;
    let make = || sys!(SYS_shmget, IPC_PRIVATE, most / 2 - (1 << 20), 0o600);
    let made = [make().unwrap(), make().unwrap()];
    assert_eq!(errno(make()), Some(ENOSPC));
    sys!(SYS_shmctl, made[0], IPC_RMID, 0).unwrap();
    assert_eq!(errno(make()), None);
}

fn nested_epolls() {
    let new = || sys!(SYS_epoll_create1, 0).unwrap();
    let (inner, event) = (new(), [EPOLLIN, 0, 0]);
    let watch = |()| {
        errno(sys!(
            SYS_epoll_ctl,
            new(),
            EPOLL_CTL_ADD,
            inner,
            event.as_ptr()
        ))
    };
    assert_eq!([(); 5].map(watch), [None, None, None, None, Some(EINVAL)]);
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

/// The kernel keeps every folder above the working one in memory.
fn folders() {
    let name = "d".repeat(255);
    let descend = || fs::create_dir(&name).and_then(|()| std::env::set_current_dir(&name));
    let refusal = (0..100_000).find_map(|_| descend().err());
    assert_eq!(refusal.unwrap().raw_os_error(), Some(ENOMEM));
}
