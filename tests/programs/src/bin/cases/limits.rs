//! The limits in docs/limits.md that a program meets: each can be reached, and not passed.

use std::arch::asm;
use std::process::Command;
use std::time::Duration;
use std::{fs, iter};

use libc::*;

use crate::scratch::file_with;
use crate::sockets::connected;
use crate::support::*;
use crate::watching;

cases![
    descriptors,
    paths,
    arguments,
    passed_descriptors,
    socket_cycles,
    segments,
    watches
];

/// These take too long on an emulated CPU.
pub const VAST: &[Case] = &[
    ("tasks", tasks),
    ("folders", folders),
    ("locks", locks),
    ("connections", connections),
    ("timers", timers),
    ("file_events", file_events),
];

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
pub fn pass(call: c_long, socket: i32, fd: i32, count: usize) -> Result<i32, Errno> {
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

fn watch(epoll: usize, fd: usize) -> Outcome {
    let event = [EPOLLIN, 0, 0];
    sys!(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, fd, event.as_ptr())
}

/// How often `attempt` succeeds, and how it then fails.
fn exhaust(mut attempt: impl FnMut(usize) -> Outcome) -> (usize, i32) {
    let refusal = (0..100_000).find_map(|count| Some((count, errno(attempt(count))?)));
    refusal.expect("there is a limit")
}

fn watches() {
    let new = || sys!(SYS_epoll_create1, 0).unwrap();
    let on_one_file = in_child(|| {
        let counter = sys!(SYS_eventfd2, 0, 0).unwrap();
        assert_eq!(exhaust(|_| watch(new(), counter)), (512, ENOSPC));
    });
    let mut top = new();
    let deepen = |_| {
        let inner = std::mem::replace(&mut top, new());
        watch(top, inner)
    };
    assert_eq!(exhaust(deepen), (4, ELOOP));
    assert_eq!(exhaust(|_| watch(top, new())), (512 - 4, ENOSPC));
    assert_eq!(on_one_file, Status::Exited(0));
}

/// Unlocking the middle of a lock makes one more.
fn locks() {
    let file = sys!(SYS_memfd_create, c"locked".as_ptr(), 0).unwrap();
    let set = |kind: i32, start: usize, len: usize| {
        sys!(
            SYS_fcntl,
            file,
            F_SETLK,
            [kind as usize, start, len, 0].as_ptr()
        )
    };
    set(F_WRLCK, 0, 0).unwrap();
    assert_eq!(
        exhaust(|cuts| set(F_UNLCK, 2 * cuts + 1, 1)),
        (4095, ENOLCK)
    );
    set(F_UNLCK, 0, 0).unwrap();
}

fn connections() {
    let new = || sys!(SYS_socket, AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0).unwrap();
    let fill = |name: u8| {
        let (listener, address) = (new(), [AF_UNIX as u8, 0, 0, name]);
        sys!(SYS_bind, listener, address.as_ptr(), address.len()).unwrap();
        sys!(SYS_listen, listener, i32::MAX).unwrap();
        exhaust(|_| {
            let client = new();
            let outcome = sys!(SYS_connect, client, address.as_ptr(), address.len());
            shut(client as i32);
            outcome
        })
    };
    assert_eq!(
        [1, 2, 3].map(fill),
        [4097, 4095, 5].map(|count| (count, EAGAIN))
    );
}

/// The caller's timer is due just after a flood of its child's, and it wakes before the last.
fn timers() {
    sys!(SYS_setrlimit, RLIMIT_NOFILE, [65_536u64; 2].as_ptr()).unwrap();
    let new = || sys!(SYS_timerfd_create, CLOCK_MONOTONIC, 0).unwrap();
    let timers: Vec<_> = iter::repeat_with(new).take(40_000).collect();
    let epoll = sys!(SYS_epoll_create1, 0).unwrap();
    watch(epoll, timers[timers.len() - 1]).unwrap();
    for lead in [2, 8, 32] {
        let due = now() + Duration::from_secs(lead);
        let setting = [0, 0, due.as_secs(), due.subsec_nanos().into()];
        let set = |&timer| {
            sys!(
                SYS_timerfd_settime,
                timer,
                TFD_TIMER_ABSTIME,
                &raw const setting,
                0
            )
        };
        in_child(|| timers.iter().for_each(|timer| _ = set(timer).unwrap()));
        let mut event = [0; 3];
        let mut ready = |millis: i32| sys!(SYS_epoll_wait, epoll, &raw mut event, 1, millis);
        // After an earlier try the instance would look at the clock, whether or not the timer has
        // fired. This makes it forget that try.
        ready(0).unwrap();
        if now() + Duration::from_millis(100) < due {
            let mut nobody = 0u32;
            let (wait, time) = (FUTEX_WAIT_BITSET, setting[2..].as_ptr());
            _ = sys!(SYS_futex, &raw mut nobody, wait, 0, time, 0, u32::MAX);
            return assert_eq!([ready(0), ready(-1)], [Ok(0), Ok(1)]);
        }
    }
    panic!("the timers could not be set in time");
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

/// Each write is an event for the folder and one for the file.
fn file_events() {
    let (instance, fd) = (watching::new(), file_with("/tmp/a", b""));
    _ = [c"/tmp", c"/tmp/a"].map(|path| watching::watch(instance, path, IN_MODIFY));
    (0..8200).for_each(|_| _ = put(fd, b"x"));
    let events = watching::events(instance);
    assert_eq!(
        (events.len(), &*events[16_384]),
        (16_385, "-1 0x4000  false")
    );
    let another = |_| watching::watch(watching::new(), c"/tmp", IN_MODIFY);
    assert_eq!(exhaust(another), (31, ENOSPC));
}
