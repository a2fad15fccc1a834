//! Each cause of a miss is provoked, and the report names it. Other interactive tasks are provoked
//! by the test of overload in `e2e/scheduling.rs`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Instant;

use redline_tests::{CLIP, Guest, patience, program};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

/// A guest in which the test program `name` is /a, with this C:T.
fn guest(name: &str, reservation: &str) -> Guest {
    Guest::default()
        .file(&program(name), "/a")
        .table(format!("/a:Iact:{reservation}:-"))
        .reporting()
}

#[test]
fn a_spent_budget_is_named_and_the_list_is_bounded() {
    let guest = guest("load", "0.5:10");
    guest.run(&["/a", "spin=1"]).expect(0);
    let report = guest.report();
    let a = report.process("/a");
    assert_eq!(a.misses_by("budget").count(), 20, "{a:#?}");
    assert!(a.misses_by("budget").all(|miss| miss.kind == "overrun"));
    assert!(a.misses.unlisted > 0 && a.misses.by_cause["budget"] > 20);
    assert_eq!(
        a.misses.count,
        a.misses.unlisted + a.misses.list.len() as u64
    );
}

#[test]
fn page_in_and_the_disk_are_told_apart() {
    let guest = Guest::with_busybox()
        .table("/bin/busybox:Iact:0.3:3:-")
        .option("--disk-model", "hdd")
        .reporting();
    let input = format!("if={CLIP}");
    let dd = [
        "/bin/busybox",
        "dd",
        &input,
        "of=/dev/null",
        "bs=1M",
        "count=3",
        "iflag=direct",
    ];
    guest.run(&dd).expect(0);
    let report = guest.report();
    let dd = report.process("/bin/busybox");
    assert!(dd.misses_by("page-in").count() > 0, "{dd:#?}");
    assert!(dd.misses_by("disk").count() > 0, "{dd:#?}");
    let unserved = dd.misses.list.iter().filter(|miss| miss.kind == "unserved");
    let uncounted = dd.deadline_misses.checked_sub(unserved.count() as u64);
    assert!(uncounted.is_some_and(|count| count <= dd.misses.unlisted));
}

#[test]
fn a_lock_is_named() {
    let guest = guest("inversion", "5:30");
    guest.run(&["/a"]).expect(0);
    let report = guest.report();
    let waiter = report.process("/a");
    assert!(waiter.misses_by("lock").count() > 0, "{waiter:#?}");
}

#[test]
fn a_busy_host_is_named_and_so_is_the_remedy() {
    // The monitor and the threads below inherit this one core.
    let mut core = CpuSet::new();
    core.set(sched_getcpu());
    sched_setaffinity(None, &core).unwrap();
    let guest = guest("load", "15:20");
    let is_over = AtomicBool::new(false);
    let finished = thread::scope(|scope| {
        let end = Instant::now() + patience();
        for _ in 0..3 {
            let is_over = &is_over;
            scope.spawn(move || while !is_over.load(Relaxed) && Instant::now() < end {});
        }
        let finished = guest.run(&["/a", "spin=3"]);
        is_over.store(true, Relaxed);
        finished.expect(0)
    });
    let report = guest.report();
    let a = report.process("/a");
    assert!(a.misses.by_cause["host"] >= 10, "{a:#?}");
    assert_eq!(
        finished.stderr.matches("--realtime").count(),
        1,
        "{finished}"
    );
}
