//! Locked memory, limits and scheduling settings.

use libc::*;

use crate::scratch::{enter, file_with};
use crate::support::*;

cases![residence, file_size, address_space, cpu_time, policies];

fn limit(resource: u32, soft: u64, hard: u64) {
    sys!(SYS_setrlimit, resource, [soft, hard].as_ptr()).unwrap();
}

fn residence() {
    let start = map(3, MAP_PRIVATE | MAP_ANONYMOUS);
    sys!(SYS_munmap, start + 2 * PAGE, PAGE).unwrap();
    let resident = |pages: usize| {
        let mut flags = [9u8; 3];
        sys!(SYS_mincore, start, pages * PAGE, flags.as_mut_ptr()).map(|_| flags)
    };
    show!(
        resident(2),
        resident(3),
        sys!(SYS_mincore, start + 1, 1, start)
    );
    show!(sys!(SYS_mlock, start + 1, PAGE), resident(2));
    show!(
        sys!(SYS_madvise, start, PAGE, MADV_DONTNEED),
        sys!(SYS_mlock, start, 3 * PAGE)
    );
    show!(
        sys!(SYS_munlock, start, 2 * PAGE),
        sys!(SYS_madvise, start, PAGE, MADV_DONTNEED),
        resident(2)
    );
    show!(
        sys!(SYS_mlockall, 0),
        sys!(SYS_mlockall, MCL_ONFAULT),
        sys!(SYS_munlockall)
    );
}

/// The limit would also cut off the output, so it is lifted before anything is shown.
fn file_size() {
    enter("file-size");
    handle(SIGXFSZ, 0, count);
    let fd = file_with("file", b"123");
    limit(RLIMIT_FSIZE, 5, RLIM_INFINITY);
    let outcomes = [
        put(fd, b"456"),
        put(fd, b"6"),
        sys!(SYS_ftruncate, fd, 6),
        sys!(SYS_ftruncate, fd, 4),
    ];
    limit(RLIMIT_FSIZE, RLIM_INFINITY, RLIM_INFINITY);
    show!(outcomes, caught());
}

fn address_space() {
    limit(RLIMIT_AS, 32 << 20, 32 << 20);
    for len in [1 << 20, 40 << 20] {
        show!(
            sys!(
                SYS_mmap,
                0,
                len,
                PROT_READ,
                MAP_PRIVATE | MAP_ANONYMOUS,
                -1_i32,
                0
            )
            .map(drop)
        );
    }
}

fn cpu_time() {
    handle(SIGXCPU, 0, count);
    limit(RLIMIT_CPU, 1, 100);
    while caught().0 == 0 {
        std::hint::spin_loop();
    }
    show!(caught());
}

fn policies() {
    let mut rank = [0];
    for policy in [SCHED_OTHER, SCHED_FIFO, SCHED_BATCH, 77] {
        show!(
            sys!(SYS_sched_get_priority_min, policy),
            sys!(SYS_sched_get_priority_max, policy)
        );
    }
    show!(
        sys!(SYS_sched_setscheduler, 0, SCHED_FIFO, rank.as_ptr()),
        sys!(SYS_sched_setscheduler, 0, SCHED_BATCH, 0)
    );
    show!(
        sys!(SYS_sched_setscheduler, 0, SCHED_BATCH, rank.as_ptr()),
        sys!(SYS_sched_getscheduler, 0)
    );
    show!(
        sys!(SYS_sched_getparam, 0, rank.as_mut_ptr()),
        rank,
        sys!(SYS_sched_getscheduler, -1_i32)
    );
    show!(in_child(|| show!(sys!(SYS_sched_getscheduler, 0))));
    show!(
        sys!(SYS_sched_setaffinity, 0, 8, [0u64].as_ptr()),
        sys!(SYS_sched_getaffinity, 0, 3, rank.as_mut_ptr())
    );
    for call in [SYS_sched_getaffinity, SYS_sched_setaffinity] {
        show!(sys!(call, -1_i32, 1024, [1u64; 128].as_mut_ptr()));
    }
}
