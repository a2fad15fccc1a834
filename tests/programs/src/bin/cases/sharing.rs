//! What processes share or inherit: locks, memory files, System V segments and limits.

use libc::*;

use crate::support::*;

cases![locks, seals, segments, copies, limits];

fn memory_file() -> i32 {
    let fd = sys!(SYS_memfd_create, c"case".as_ptr(), MFD_ALLOW_SEALING).unwrap() as i32;
    sys!(SYS_write, fd, c"abcdef".as_ptr(), 6).unwrap();
    fd
}

fn locks() {
    let fd = memory_file();
    // A `struct flock`: type and origin, start, length, owner.
    let range = |start: i64, length: i64| [i64::from(F_WRLCK), start, length, 0];
    let held = range(2, 2);
    show!(sys!(SYS_fcntl, fd, F_SETLK, &raw const held));
    show!(sys!(SYS_flock, fd, LOCK_EX), sys!(SYS_flock, fd, 0));
    show!(in_child(|| {
        for start in [-1, 0, 1, 4] {
            let mut wanted = range(start, 2);
            show!(sys!(SYS_fcntl, fd, F_SETLK, &raw mut wanted));
            show!(sys!(SYS_fcntl, fd, F_GETLK, &raw mut wanted), &wanted[..3]);
        }
    }));
}

fn seals() {
    let fd = memory_file();
    for seal in [F_SEAL_GROW, F_SEAL_WRITE, F_SEAL_SEAL, F_SEAL_SHRINK] {
        show!(
            sys!(SYS_fcntl, fd, F_ADD_SEALS, seal),
            sys!(SYS_fcntl, fd, F_GET_SEALS)
        );
        show!(
            sys!(SYS_ftruncate, fd, 9),
            sys!(SYS_pwrite64, fd, c"x".as_ptr(), 1, 0)
        );
    }
}

fn segments() {
    show!(sys!(SYS_shmget, IPC_PRIVATE, 0, 0o600));
    let id = sys!(SYS_shmget, IPC_PRIVATE, 4096, 0o600).unwrap();
    let attached = sys!(SYS_shmat, id, 0, 0);
    show!(sys!(SYS_shmctl, id, IPC_RMID, 0));
    let address = attached.unwrap();
    let fd = memory_file();
    show!(in_child(|| {
        show!(sys!(SYS_pread64, fd, address, 3, 3));
    }));
    show!(sys!(SYS_write, 1, address, 3));
    show!(sys!(SYS_shmdt, address), sys!(SYS_shmdt, address));
}

fn copies() {
    let (from, to) = (memory_file(), memory_file());
    let mut offset = 1i64;
    show!(sys!(SYS_sendfile, to, from, &raw mut offset, 2), offset);
    show!(
        sys!(SYS_copy_file_range, from, &raw mut offset, to, 0, 9, 0),
        offset
    );
    let mut bytes = [0u8; 16];
    show!(sys!(SYS_pread64, to, &raw mut bytes, 16, 0), bytes);
}

fn limits() {
    for limit in [[4u64, 3], [3, 3]] {
        show!(sys!(SYS_setrlimit, RLIMIT_NOFILE, &raw const limit));
    }
    show!(sys!(SYS_dup, 1), sys!(SYS_dup2, 1, 3));
}
