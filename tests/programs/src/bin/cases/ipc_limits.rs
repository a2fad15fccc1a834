//! Objects that outlive their makers are bounded, and removing them gives all their room back.

use std::iter;

use libc::*;

use crate::support::*;

cases![semaphores, messages, segments, completions];

/// What `make` gives until it fails, which must be with `error`.
fn exhaust(error: i32, make: impl FnMut() -> Outcome) -> Vec<usize> {
    let is_made = |outcome: Outcome| outcome.inspect_err(|it| assert_eq!(it.1, error)).ok();
    iter::repeat_with(make).map_while(is_made).collect()
}

/// How many of the largest sets fit.
fn room_for_sets() -> usize {
    let sets = exhaust(ENOSPC, || sys!(SYS_semget, IPC_PRIVATE, 32_000, 0o600));
    for &set in &sets {
        sys!(SYS_semctl, set, 0, IPC_RMID).unwrap();
    }
    sets.len()
}

fn semaphores() {
    let mut system = zeroed!(sysinfo);
    sys!(SYS_sysinfo, &raw mut system).unwrap();
    let room = room_for_sets();
    assert!(room > 0 && room as u64 * 32_000 * 16 <= system.totalram / 16);
    assert_eq!(room_for_sets(), room);
}

fn messages() {
    let (room, message) = (room_for_sets(), [1i64; 1025]);
    let queue = sys!(SYS_msgget, IPC_PRIVATE, 0o600).unwrap();
    let mut status = zeroed!(msqid_ds);
    status.msg_perm.mode = 0o600;
    status.msg_qbytes = u64::MAX;
    sys!(SYS_msgctl, queue, IPC_SET, &raw const status).unwrap();
    let send = |len: usize| sys!(SYS_msgsnd, queue, &raw const message, len, IPC_NOWAIT);
    while send(8192).is_ok() {}
    assert!(matches!(errno(send(8192)), Some(ENOMEM | EAGAIN)));
    sys!(SYS_msgctl, queue, IPC_RMID, 0).unwrap();
    // The messages are freed in steps.
    assert!((0..500).inspect(|_| nap()).any(|_| room_for_sets() == room));
}

fn segments() {
    for _ in 0..2 {
        let made = exhaust(ENOSPC, || sys!(SYS_shmget, IPC_PRIVATE, 1, 0o600));
        assert_eq!(made.len(), 4096);
        // Each goes only when the child that has it attached does.
        let status = in_child(|| {
            for &segment in &made {
                sys!(SYS_shmat, segment, 0, 0).unwrap();
                sys!(SYS_shmctl, segment, IPC_RMID, 0).unwrap();
            }
        });
        assert_eq!(status, Status::Exited(0));
    }
}

fn completions() {
    let (mut id, null) = (0u64, open_path("/dev/null", O_RDONLY).unwrap());
    assert_eq!(errno(sys!(SYS_io_setup, 65_537, &raw mut id)), Some(EAGAIN));
    sys!(SYS_io_setup, 200, &raw mut id).unwrap();
    let read = [0, 0, (null as u64) << 32, 0, 0, 0, 0, 0];
    let made = exhaust(EAGAIN, || {
        sys!(SYS_io_submit, id, 1, [&raw const read].as_ptr())
    });
    assert_eq!(made.len(), 200);
}
