//! What users may do to each other. These start as root in a guest, with this program at `/cases`.

use std::fs;
use std::io::Read;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::process::{Command, Stdio};

use libc::*;

use crate::scratch::*;
use crate::support::*;

cases![
    neighbour,
    own_processes,
    task_limit,
    set_user_id,
    real_ids,
    senders,
    terminals
];

const ALICE: u32 = 1000;
const BOB: u32 = 1001;

fn become_user(id: u32) {
    sys!(SYS_setgroups, 0, 0).unwrap();
    sys!(SYS_setgid, id).unwrap();
    sys!(SYS_setuid, id).unwrap();
    sys!(SYS_prctl, PR_SET_DUMPABLE, 1).unwrap();
}

fn as_user(id: u32, body: impl FnOnce()) {
    let status = in_child(|| {
        become_user(id);
        body();
    });
    assert_eq!(status, Status::Exited(0));
}

/// Starts a process of this user that waits to be killed.
fn idler(id: u32) -> pid_t {
    let [ready, tell] = new_pipe(0);
    let pid = spawn(|| {
        become_user(id);
        put(tell, b"x").unwrap();
        loiter();
    });
    get(ready, 1).unwrap();
    pid
}

/// The errors of all that one process can try on another.
fn attempts(pid: pid_t) -> [Option<i32>; 15] {
    let (limit, cpus, rank) = ([64u64; 2], 1u64, 0);
    let mut queued = zeroed!(siginfo_t);
    queued.si_code = SI_QUEUE;
    let pidfd = sys!(SYS_pidfd_open, pid, 0).unwrap();
    let open = |name: &str, flags| errno(open_path(&format!("/proc/{pid}/{name}"), flags));
    [
        errno(sys!(SYS_kill, pid, SIGSTOP)),
        errno(sys!(SYS_tgkill, pid, pid, SIGURG)),
        errno(sys!(SYS_rt_sigqueueinfo, pid, SIGURG, &raw const queued)),
        errno(sys!(SYS_pidfd_send_signal, pidfd, SIGURG, 0, 0)),
        errno(sys!(SYS_pidfd_getfd, pidfd, 1, 0)),
        errno(sys!(SYS_setpriority, PRIO_PROCESS, pid, 10)),
        errno(sys!(
            SYS_sched_setscheduler,
            pid,
            SCHED_IDLE,
            &raw const rank
        )),
        errno(sys!(SYS_sched_setaffinity, pid, 8, &raw const cpus)),
        errno(sys!(SYS_ioprio_set, 1, pid, 3 << 13)),
        errno(sys!(SYS_prlimit64, pid, RLIMIT_NOFILE, &raw const limit, 0)),
        open("environ", O_RDONLY),
        open("maps", O_RDONLY),
        open("cwd", O_RDONLY),
        open("redline", O_WRONLY),
        open("oom_score_adj", O_WRONLY),
    ]
}

fn neighbour() {
    let victim = idler(ALICE);
    as_user(BOB, || {
        let expected = std::array::from_fn(|index| Some(if index < 10 { EPERM } else { EACCES }));
        assert_eq!(attempts(victim), expected);
        sys!(SYS_kill, -1i32, SIGKILL).unwrap();
        for device in ["/dev/fb0", "/dev/input/event0"] {
            assert_eq!(errno(open_path(device, O_RDWR)), Some(EACCES));
        }
        // A file's signal is its owner's to send no more than any other.
        let [from, to] = new_pipe(0);
        sys!(SYS_fcntl, from, F_SETOWN, victim).unwrap();
        sys!(SYS_fcntl, from, F_SETFL, O_ASYNC).unwrap();
        put(to, b"x").unwrap();
        assert_eq!(errno(sys!(SYS_sethostname, c"x".as_ptr(), 1)), Some(EPERM));
        assert_eq!(errno(sys!(SYS_chroot, c"/tmp".as_ptr())), Some(EPERM));
        assert_eq!(errno(sys!(SYS_umount2, c"/proc".as_ptr(), 0)), Some(EPERM));
    });
    send_signal(victim, SIGTERM);
    assert_eq!(
        wait_for(victim, WUNTRACED),
        Ok(Some(Status::Killed(SIGTERM)))
    );
}

fn own_processes() {
    let other = idler(ALICE);
    as_user(ALICE, || {
        assert_eq!(attempts(other), [None; 15]);
        assert_eq!(
            errno(sys!(SYS_setpriority, PRIO_PROCESS, other, 9)),
            Some(EACCES)
        );
        let (rank, limit) = (1, [65u64; 2]);
        assert_eq!(
            errno(sys!(SYS_sched_setscheduler, 0, SCHED_FIFO, &raw const rank)),
            Some(EPERM)
        );
        assert_eq!(
            errno(sys!(
                SYS_prlimit64,
                other,
                RLIMIT_NOFILE,
                &raw const limit,
                0
            )),
            Some(EPERM)
        );
        assert_eq!(errno(sys!(SYS_setuid, 0)), Some(EPERM));
    });
    send_signal(other, SIGKILL);
    reap(other);
}

fn task_limit() {
    let limit = [4u64; 2];
    sys!(SYS_setrlimit, RLIMIT_NPROC, &raw const limit).unwrap();
    let others = [idler(ALICE), idler(BOB), idler(BOB), idler(BOB), idler(BOB)];
    as_user(ALICE, || {
        // A process that has not been waited for counts, and so does a thread.
        let zombie = spawn(|| {});
        std::thread::spawn(loiter);
        assert_eq!(errno(sys!(SYS_fork)), Some(EAGAIN));
        assert!(std::thread::Builder::new().spawn(|| {}).is_err());
        reap(zombie);
        std::thread::spawn(|| {}).join().unwrap();
    });
    others.into_iter().for_each(|pid| send_signal(pid, SIGKILL));
}

/// The `Uid` line of a copy of this program, and whether its environment can be read.
fn identity_of(path: &str) -> (String, bool) {
    let mut command = Command::new(path);
    let mut child = command
        .arg("wait")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    let read = |name| fs::read_to_string(format!("/proc/{}/{name}", child.id()));
    let status = read("status").unwrap();
    let ids = status
        .lines()
        .find_map(|line| line.strip_prefix("Uid:\t"))
        .unwrap();
    let identity = (ids.replace('\t', " "), read("environ").is_ok());
    assert!(child.wait().unwrap().success());
    identity
}

fn set_user_id() {
    enter("/tmp/set-id");
    fs::create_dir("plain").unwrap();
    sys!(
        SYS_mount,
        0,
        c"plain".as_ptr(),
        c"tmpfs".as_ptr(),
        MS_NOSUID,
        0
    )
    .unwrap();
    for path in ["./cases", "plain/cases"] {
        fs::copy("/cases", path).unwrap();
        chown(path, Some(BOB), None).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o4757)).unwrap();
    }
    as_user(ALICE, || {
        let unchanged = ("1000 1000 1000 1000".into(), true);
        assert_eq!(
            identity_of("./cases"),
            ("1000 1001 1001 1001".into(), false)
        );
        assert_eq!(identity_of("plain/cases"), unchanged);
        sys!(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0).unwrap();
        assert_eq!(identity_of("./cases"), unchanged);
        fs::write("cases", "x").unwrap();
        assert_eq!(fs::metadata("cases").unwrap().mode() & 0o7777, 0o757);
    });
}

fn real_ids() {
    enter("/tmp/real");
    create("secret", O_RDWR, 0o600).unwrap();
    sys!(SYS_setresuid, ALICE, 0, 0).unwrap();
    assert_eq!(
        errno(sys!(SYS_access, c"secret".as_ptr(), R_OK)),
        Some(EACCES)
    );
    assert_eq!(errno(open_path("secret", O_RDONLY)), None);
    sys!(SYS_setresuid, u32::MAX, ALICE, u32::MAX).unwrap();
    assert_eq!(errno(open_path("secret", O_RDONLY)), Some(EACCES));
    sys!(SYS_setuid, 0).unwrap();
    assert_eq!(errno(open_path("secret", O_RDONLY)), None);
}

/// Signals and sockets tell who sent them.
fn senders() {
    mask(SIG_BLOCK, &[SIGUSR1]);
    sys!(SYS_setresgid, BOB, BOB, BOB).unwrap();
    sys!(SYS_setresuid, ALICE, ALICE, ALICE).unwrap();
    send_signal(own_pid(), SIGUSR1);
    let (set, mut info) = (set_of(&[SIGUSR1]), [0u32; 32]);
    sys!(SYS_rt_sigtimedwait, &raw const set, &raw mut info, 0, 8).unwrap();
    assert_eq!(info[4..6], [own_pid() as u32, ALICE]);

    let (mut ends, mut peer, mut len) = ([0; 2], [0u32; 3], 12);
    sys!(SYS_socketpair, AF_UNIX, SOCK_STREAM, 0, &raw mut ends).unwrap();
    sys!(
        SYS_getsockopt,
        ends[0],
        SOL_SOCKET,
        SO_PEERCRED,
        &raw mut peer,
        &raw mut len
    )
    .unwrap();
    assert_eq!(peer, [own_pid() as u32, ALICE, BOB]);

    // A `cmsghdr` with a `ucred`, in a `msghdr` with no data.
    for (uid, outcome) in [(ALICE, None), (0, Some(EPERM))] {
        let control = [
            28,
            0,
            SOL_SOCKET as u32,
            SCM_CREDENTIALS as u32,
            own_pid() as u32,
            uid,
            BOB,
            0,
        ];
        let header = [0, 0, 0, 0, control.as_ptr() as usize, 32, 0];
        assert_eq!(
            errno(sys!(SYS_sendmsg, ends[0], &raw const header, 0)),
            outcome
        );
    }
}

fn terminals() {
    sys!(SYS_setresgid, ALICE, ALICE, ALICE).unwrap();
    sys!(SYS_setresuid, ALICE, ALICE, 0).unwrap();
    let (master, unlock) = (open_path("/dev/ptmx", O_RDWR).unwrap(), 0);
    sys!(SYS_ioctl, master, TIOCSPTLCK, &raw const unlock).unwrap();
    assert_eq!(errno(open_path("/dev/pts/0", O_RDWR | O_NOCTTY)), None);
    sys!(SYS_setuid, 0).unwrap();
    as_user(BOB, || {
        assert_eq!(errno(open_path("/dev/pts/0", O_RDWR)), Some(EACCES))
    });
}
