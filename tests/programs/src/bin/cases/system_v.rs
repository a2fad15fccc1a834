//! System V's shared memory, semaphores and message queues.

use std::fs;

use libc::*;

use crate::support::*;

cases![
    keys,
    attachments,
    detaching,
    operations,
    waiting,
    undoing,
    messages,
    full_queues,
    permissions
];

const NOWAIT: i16 = IPC_NOWAIT as i16;
const UNDO: i16 = 0x1000;

/// An object, and its control call. It is removed even if the case fails.
struct Object(usize, c_long);

impl Object {
    fn segment(pages: usize) -> Self {
        let id = sys!(SYS_shmget, IPC_PRIVATE, pages * 4096, 0o600);
        Self(id.unwrap(), SYS_shmctl)
    }

    fn set(count: usize) -> Self {
        Self(
            sys!(SYS_semget, IPC_PRIVATE, count, 0o600).unwrap(),
            SYS_semctl,
        )
    }

    fn queue() -> Self {
        Self(sys!(SYS_msgget, IPC_PRIVATE, 0o600).unwrap(), SYS_msgctl)
    }

    fn control(&self, command: i32, argument: usize) -> Outcome {
        match self.1 {
            libc::SYS_semctl => sys!(self.1, self.0, 0, command, argument),
            _ => sys!(self.1, self.0, command, argument),
        }
    }

    fn status<T>(&self, mut status: T) -> Result<T, Errno> {
        self.control(IPC_STAT, &raw mut status as usize)
            .and(Ok(status))
    }

    /// Each operation is an index, a change and flags.
    fn operate(&self, operations: &[[i16; 3]]) -> Outcome {
        sys!(SYS_semop, self.0, operations.as_ptr(), operations.len())
    }

    fn values(&self) -> [u16; 2] {
        let mut values = [0; 2];
        self.control(GETALL, &raw mut values as usize).unwrap();
        values
    }

    /// Waits until a task is counted by `GETNCNT` or `GETZCNT`.
    fn await_waiter(&self, command: i32) {
        while self.control(command, 0) == Ok(0) {
            nap();
        }
    }

    fn send(&self, kind: i64, text: &[u8], flags: i32) -> Outcome {
        let message = [&kind.to_ne_bytes(), text].concat();
        sys!(SYS_msgsnd, self.0, message.as_ptr(), text.len(), flags)
    }

    fn receive(&self, kind: i64, most: usize, flags: i32) -> Result<(u8, String), Errno> {
        let mut message = vec![0u8; 8 + most];
        let len = sys!(SYS_msgrcv, self.0, message.as_mut_ptr(), most, kind, flags)?;
        Ok((message[0], message[8..8 + len].escape_ascii().to_string()))
    }

    /// Whether this file of `/proc/sysvipc` has a line for it.
    fn is_listed(&self, kind: &str) -> bool {
        let table = fs::read_to_string(format!("/proc/sysvipc/{kind}")).unwrap();
        let id = self.0.to_string();
        (table.lines()).any(|line| line.split_whitespace().nth(1) == Some(&id))
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        _ = self.control(IPC_RMID, 0);
    }
}

fn keys() {
    let key = 0x5200_0000 + own_pid();
    let get = |count: i32, flags: i32| sys!(SYS_semget, key, count, flags | 0o600);
    show!(get(2, 0), get(0, IPC_CREAT), get(-1, IPC_CREAT));
    let set = Object(get(2, IPC_CREAT | IPC_EXCL).unwrap(), SYS_semctl);
    show!(get(0, 0) == Ok(set.0), get(2, IPC_CREAT) == Ok(set.0));
    show!(
        get(3, 0),
        get(2, IPC_CREAT | IPC_EXCL),
        set.is_listed("sem")
    );
    show!(set.control(99, 0), set.control(IPC_STAT, UNMAPPED));
    show!(set.control(IPC_RMID, 0), get(2, 0), set.is_listed("sem"));
    let newer = Object::set(1);
    show!(newer.0 == set.0, set.control(GETVAL, 0));
    for kind in ["msg", "sem", "shm"] {
        let table = fs::read_to_string(format!("/proc/sysvipc/{kind}")).unwrap();
        show!(table.lines().next());
    }
}

fn attachments() {
    let segment = Object::segment(1);
    let state = || {
        let it = segment.status(zeroed!(shmid_ds))?;
        let noted = [it.shm_atime > 0, it.shm_dtime > 0, it.shm_lpid > 0];
        Ok::<_, Errno>((it.shm_nattch, it.shm_perm.mode, noted))
    };
    let attach = || sys!(SYS_shmat, segment.0, 0, 0).unwrap();
    show!(state());
    let first = attach();
    show!(state());
    let second = attach();
    let child = spawn(loiter);
    show!(state().map(|it| it.0));
    send_signal(child, SIGKILL);
    show!(reap(child), sys!(SYS_shmdt, first), state());
    show!(
        segment.control(IPC_RMID, 0),
        state(),
        segment.is_listed("shm")
    );
    show!(
        sys!(SYS_munmap, second, 4096),
        state(),
        segment.is_listed("shm")
    );
}

fn detaching() {
    let segment = Object::segment(3);
    let start = sys!(SYS_shmat, segment.0, 0, SHM_RDONLY).unwrap();
    show!(sys!(SYS_mprotect, start, 4096, PROT_WRITE));
    show!(
        sys!(SYS_shmat, segment.0, start, 0),
        sys!(SYS_shmat, segment.0, 1, 0)
    );
    let flags = MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS;
    sys!(SYS_mmap, start + 4096, 4096, PROT_READ, flags, -1i32, 0).unwrap();
    show!(sys!(SYS_shmdt, start + 8192), sys!(SYS_shmdt, start));
    show!([0, 4096, 8192].map(|at| sys!(SYS_mprotect, start + at, 4096, PROT_READ)));
}

fn operations() {
    let set = Object::set(2);
    show!(
        set.operate(&[[0, 2, 0], [1, 1, 0], [0, -1, 0]]),
        set.values()
    );
    show!(
        set.operate(&[[0, -1, 0], [0, 0, 0], [1, -2, NOWAIT]]),
        set.values()
    );
    show!(set.operate(&[[1, 1, 0], [0, i16::MAX, 0]]), set.values());
    show!(
        set.operate(&[[2, 1, 0]]),
        set.operate(&[]),
        set.operate(&[[0; 3]; 501])
    );
    show!(set.control(GETPID, 0) == Ok(own_pid() as usize));
    show!(set.control(SETVAL, 32_768), set.control(SETVAL, usize::MAX));
    for values in [[7u16, 40_000], [7, 8]] {
        show!(
            set.control(SETALL, &raw const values as usize),
            set.values()
        );
    }
    let (take, timeout) = ([0i16, -9, 0], [0i64, 5_000_000]);
    show!(sys!(
        SYS_semtimedop,
        set.0,
        &raw const take,
        1,
        &raw const timeout
    ));
    handle(SIGALRM, SA_RESTART, count);
    every(10);
    let interrupted = set.operate(&[take]);
    every(0);
    show!(interrupted, set.control(GETNCNT, 0));
}

fn waiting() {
    let set = Object::set(2);
    let waiter = |operation, command| {
        let child = spawn(|| quit(errno(set.operate(&[operation])).unwrap_or(0)));
        set.await_waiter(command);
        child
    };
    let child = waiter([0, -2, 0], GETNCNT);
    show!(set.operate(&[[0, 1, 0]]), set.operate(&[[0, 2, 0]]));
    show!(reap(child), set.values());
    // A zero that does not last still lets its waiters go.
    let child = waiter([0, 0, 0], GETZCNT);
    show!(
        [-1, 1].map(|change| set.operate(&[[0, change, 0]])),
        reap(child)
    );
    let child = waiter([0, -5, 0], GETNCNT);
    show!(set.control(SETVAL, 5), reap(child));
    let child = waiter([0, -1, 0], GETNCNT);
    show!(set.control(IPC_RMID, 0), reap(child));
}

fn undoing() {
    let set = Object::set(2);
    set.operate(&[[0, 5, 0]]).unwrap();
    in_child(|| {
        show!(set.operate(&[[0, -2, UNDO], [1, 4, UNDO], [1, -3, 0]]));
        show!(set.operate(&[[0, -1, UNDO], [1, -9, NOWAIT]]));
        show!(in_child(|| ()), set.values());
        send_signal(own_pid(), SIGKILL);
    });
    show!(set.values());
    in_child(|| {
        show!(
            set.operate(&[[0, 1, UNDO], [1, 1, UNDO]]),
            set.control(SETVAL, 9)
        );
    });
    show!(set.values());
}

fn messages() {
    let queue = Object::queue();
    for (kind, text) in [
        (3, "a"),
        (2, "bb"),
        (1, "ccc"),
        (2, ""),
        (5, "eeeee"),
        (0, ""),
    ] {
        show!(queue.send(kind, text.as_bytes(), 0));
    }
    let it = queue.status(zeroed!(msqid_ds)).unwrap();
    show!(
        it.msg_qnum,
        it.__msg_cbytes,
        it.msg_lspid == own_pid(),
        it.msg_lrpid
    );
    show!(queue.is_listed("msg"), queue.receive(4, 9, IPC_NOWAIT));
    show!(queue.receive(-2, 9, 0), queue.receive(3, 9, MSG_EXCEPT));
    show!(queue.receive(5, 2, 0), queue.receive(5, 2, MSG_NOERROR));
    show!(queue.receive(i64::MIN, 9, 0), queue.receive(0, 9, 0));
    let child = spawn(|| {
        show!(queue.receive(7, 9, 0));
    });
    nap();
    queue
        .send(6, b"other", 0)
        .and(queue.send(7, b"mine", 0))
        .unwrap();
    show!(reap(child));
}

fn full_queues() {
    let queue = Object::queue();
    let mut status = queue.status(zeroed!(msqid_ds)).unwrap();
    status.msg_qbytes = 4;
    show!(queue.control(IPC_SET, &raw const status as usize));
    show!(queue.send(1, b"abc", 0), queue.send(1, b"de", IPC_NOWAIT));
    let child = spawn(|| queue.send(2, b"de", 0).map(drop).unwrap());
    nap();
    show!(queue.receive(1, 9, 0), queue.receive(2, 9, 0), reap(child));
}

fn permissions() {
    // Without capabilities, root too is bound by the owner's bits.
    let (header, none) = ([0x2008_0522u32, 0], [0u32; 6]);
    sys!(SYS_capset, &raw const header, &raw const none).unwrap();
    let queue = Object::queue();
    let mut status = queue.status(zeroed!(msqid_ds)).unwrap();
    for mode in [0o466, 0o266] {
        status.msg_perm.mode = mode;
        show!(queue.control(IPC_SET, &raw const status as usize));
        show!(queue.send(1, b"a", 0), queue.receive(0, 9, IPC_NOWAIT));
        show!(errno(queue.status(zeroed!(msqid_ds))));
    }
    status.msg_qbytes = 1 << 30;
    show!(queue.control(IPC_SET, &raw const status as usize));
    let segment = Object::segment(1);
    show!(sys!(SYS_shmat, segment.0, 0, SHM_EXEC));
}
