//! Protected working sets, the ladder, the reserve and speed bumps, in a real guest.

use std::fs;

use redline_tests::{Guest, program};

/// A guest with the `pressure` program at /a, /b and /c. Those that `table` names are interactive,
/// and the children that they fork are not.
pub fn guest(memory: &str, table: &str) -> Guest {
    let pressure = program("pressure");
    let guest = Guest::default().memory(memory).table(table).reporting();
    ["/a", "/b", "/c"]
        .iter()
        .fold(guest, |guest, path| guest.file(&pressure, path))
}

/// Runs a command line that must succeed, and returns the major faults of each `check` in it.
pub fn run(guest: &Guest, line: &str) -> Vec<u64> {
    let finished = guest.run(&line.split(' ').collect::<Vec<_>>()).expect(0);
    assert!(!finished.stderr.contains("panicked"), "{finished}");
    let faults = |line: &str| line.strip_prefix("major faults: ")?.parse().ok();
    finished.text().lines().filter_map(faults).collect()
}

/// Adds a file of so many MiB at /data.
fn with_data(guest: Guest, mebibytes: u32) -> Guest {
    let path = guest.scratch("data");
    let words = (0..mebibytes << 18).flat_map(u32::to_le_bytes);
    fs::write(&path, words.collect::<Vec<_>>()).unwrap();
    guest.file(&path, "/data")
}

/// The first squeeze is there to bring in the code that the second one runs.
const SLEEPER: &str = "/a hold=4 map=/data squeeze=0 check squeeze=0 check";

/// The child that squeezes has all of the sleeper's pages mapped too, and loses its own mappings.
#[test]
fn a_sleeper_keeps_its_pages_though_a_best_effort_child_shares_them() {
    let guest = with_data(guest("24M", "/a:Iact:5:100:R"), 1);
    assert_eq!(run(&guest, SLEEPER)[1], 0);
    let report = guest.report();
    let sleeper = &report.process("/a").memory;
    assert_eq!((sleeper.reclaimed_pages, sleeper.swapped_pages), (0, 0));
    assert!(
        sleeper.protected_pages >= 5 * 256 && sleeper.protected_pages == sleeper.resident_pages
    );
    for child in report.all("/a").skip(1).map(|child| &child.memory) {
        assert!(
            child.protected_pages == 0 && child.swapped_pages >= 4 * 256,
            "{child:?}"
        );
    }
}

#[test]
fn a_sleeper_loses_them_without_protection() {
    let guest = with_data(guest("24M", "/a:Iact:5:100:R"), 1).option("--disable", "memory");
    assert!(run(&guest, SLEEPER)[1] > 0);
    assert_eq!(guest.report().process("/a").memory.protected_pages, 0);
}

#[test]
fn expired_pages_are_reclaimed() {
    let guest = guest("24M", "/a:Iact:5:100:R:0.2");
    assert!(run(&guest, "/a hold=4 check squeeze=1 squeeze=0 check")[1] > 0);
    let report = guest.report();
    let sleeper = report.process("/a");
    assert!(sleeper.memory.reclaimed_pages >= 4 * 256, "{sleeper:?}");
    assert_eq!(sleeper.reasons(), ["admitted"]);
}

/// With no swap, /b lives only if most of the file leaves memory.
#[test]
fn an_interactive_streamer_does_not_pin_memory() {
    for step in ["read", "map"] {
        let guest = with_data(guest("24M", "/a:Iact:5:100:R"), 26).option("--swap", "0");
        run(&guest, &format!("/a {step}=/data [ /b hold=8 check ]"));
        let report = guest.report();
        assert_eq!(report.process("/b").exit_status, Some(0), "{step}");
        assert_eq!(report.process("/a").reasons(), ["admitted"], "{step}");
    }
}

#[test]
fn the_largest_revocable_task_is_demoted_until_it_fits_again() {
    let guest = guest("48M", "/a:Iact:5:100:R\n/b:Iact:5:100:R\n/c:Iact:5:100:-");
    run(
        &guest,
        "/a hold=4 [ /b hold=14 [ /c hold=27 sleep=2.5 ] sleep=2.5 check ] check",
    );
    let report = guest.report();
    let [a, b, c] = ["/a", "/b", "/c"].map(|path| report.process(path));
    assert_eq!(
        b.reasons(),
        ["admitted", "demoted", "reactivated"],
        "{b:?} {c:?}"
    );
    assert!(
        b.class_changes[2].at_ms > c.started_ms + 2500.0,
        "{b:?} {c:?}"
    );
    for spared in [a, c] {
        assert_eq!(
            (spared.reasons(), spared.memory.reclaimed_pages),
            (vec!["admitted"], 0)
        );
    }
}

#[test]
fn an_irrevocable_task_larger_than_memory_pages_against_itself() {
    let guest = guest("32M", "/a:Iact:5:100:R\n/b:Iact:5:100:-");
    run(&guest, "/a [ /b hold=32 check ]");
    let report = guest.report();
    let [a, b] = ["/a", "/b"].map(|path| report.process(path));
    assert_eq!(
        (a.reasons(), a.memory.reclaimed_pages),
        (vec!["admitted"], 0)
    );
    assert_eq!((b.reasons(), b.exit_status), (vec!["admitted"], Some(0)));
    assert!(b.memory.swapped_pages > 0, "{b:?}");
}

/// An interactive task grows into memory that a best-effort bomb is busy writing to.
#[test]
fn the_reserve_and_speed_bumps_act_unless_disabled() {
    for (disabled, expected) in [
        ("cpu", (true, true)),
        ("reserve,speed-bump", (false, false)),
    ] {
        let guest = guest("32M", "/a:Iact:50:100:R")
            .file(&redline_tests::busybox(), "/bin/busybox")
            .option("--disable", disabled)
            .option("--disk-model", "hdd");
        let script = "memory-bomb --size 20 --duration 200 | { read line; /a hold=14; kill 0; }";
        guest
            .shell(&format!("trap : TERM; {script}; true"))
            .expect(0);
        let report = guest.report();
        let bumps = |process: &redline_tests::report::Process| process.memory.speed_bumps > 0;
        let a = report.process("/a");
        let acted = (
            a.memory.reserve_pages > 0,
            report.processes.iter().any(bumps),
        );
        assert_eq!(acted, expected, "{report:#?}");
        assert_eq!((a.exit_status, a.memory.speed_bumps), (Some(0), 0));
        assert!(
            report
                .all("/usr/bin/memory-bomb")
                .all(|bomb| bomb.memory.reserve_pages == 0)
        );
    }
}

#[test]
fn the_kernels_heap_shrinks_after_a_fork_bomb_and_grows_again() {
    let script = "slab() { set -- $(grep Slab /proc/meminfo); echo $2; }
        for round in 1 2; do
            fork-bomb --tasks 400 --duration 0.1 | { read line; slab; cat > /dev/null; }
            sleep 0.1
            slab
        done";
    let guest = Guest::with_busybox()
        .memory("256M")
        .cpus(2)
        .table("/bin/busybox:Iact:20:100:I\n/usr/bin/fork-bomb:BE");
    let text = guest.shell(script).expect(0).text();
    let kib: Vec<u32> = text.lines().map(|line| line.parse().unwrap()).collect();
    assert!(
        kib[1] < kib[0] * 2 / 3 && kib[3] < kib[2] * 2 / 3,
        "{kib:?}"
    );
}
