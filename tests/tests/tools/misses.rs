//! Each cause of a miss is provoked, and the report names it. Other interactive tasks are provoked
//! by the test of overload in `e2e/scheduling.rs`.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use redline_tests::{CLIP, Guest, Running, program};
use rustix::process::Signal;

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
fn a_host_that_stops_the_monitor_is_named() {
    const PAUSE: Duration = Duration::from_millis(200);
    for work in ["spin=60", "tick=60"] {
        let guest = guest("load", "10:20");
        let mut command = guest.command(&["/a", "line", work]);
        let mut monitor = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        writeln!(monitor.0.stdin.as_mut().unwrap()).unwrap();
        let mut output = BufReader::new(monitor.0.stdout.take().unwrap());
        output.read_line(&mut String::new()).unwrap();
        // A stop that finds the guest in its kernel cannot be seen, so there are several.
        for signal in [Signal::STOP, Signal::CONT].repeat(3) {
            thread::sleep(if signal == Signal::CONT {
                PAUSE
            } else {
                PAUSE / 4
            });
            monitor.signal(signal);
        }
        monitor.terminate();
        assert_eq!(monitor.status(), 143);
        let report = guest.report();
        let a = report.process("/a");
        assert!(a.misses.by_cause.contains_key("host"), "{a:#?}");
        assert!(a.misses.lost_ms["host"] > 150.0, "{a:#?}");
    }
}
