//! Guests with several CPUs.

use redline_tests::{Guest, program};
use serde_json::Value;

fn guest() -> Guest {
    Guest::with_busybox()
        .file(&program("cpus"), "/cpus")
        .cpus(2)
}

/// A test for each check in `tests/programs/src/bin/cpus.rs`.
macro_rules! checks {
    ($($name:ident),+) => {$(
        #[test]
        fn $name() {
            guest().run(&["/cpus", stringify!($name)]).expect(0);
        }
    )+};
}

checks![spread, affinity, shootdown, count];

#[test]
fn programs_see_every_cpu() {
    let script = "nproc; grep -c ^processor /proc/cpuinfo; taskset 4 /cpus where";
    assert_eq!(guest().cpus(3).shell(script).expect(0).text(), "3\n3\n2\n");
}

#[test]
fn a_reservation_goes_to_the_cpu_that_has_room() {
    let load = program("load");
    let guest = guest().file(&load, "/a").file(&load, "/b");
    let guest = guest
        .table("/a:Iact:60:100:-\n/b:Iact:60:100:-")
        .reporting();
    guest.shell("/a spin=1 & /b spin=1; wait").expect(0);
    let report = guest.report();
    for path in ["/a", "/b"] {
        assert_eq!(report.process(path).reasons(), ["admitted"], "{path}");
    }
}

#[test]
fn impossible_counts_say_why() {
    for (cpus, remedy) in [
        (0, "from 1 to 64"),
        (65, "from 1 to 64"),
        (64, "--memory to 78M"),
    ] {
        let run = guest().memory("32M").cpus(cpus).run(&["/cpus"]).expect(125);
        assert!(run.stderr.contains(remedy), "{run}");
    }
}

#[test]
fn the_threads_of_a_listed_program_use_every_cpu_and_as_many_reservations_as_it_has() {
    for (line, reserving) in [("30:40", 1), ("2x30:40", 2)] {
        let guest = guest()
            .file(&program("load"), "/a")
            .option("--reserve", line);
        let path = guest.scratch("trace");
        let guest = guest.option("--trace", &path);
        guest.run(&["/a", "twins=1"]).expect(0);
        let trace: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        let runs = || {
            trace["traceEvents"]
                .as_array()
                .unwrap()
                .iter()
                .map(|event| &event["args"])
                .filter(|run| run["pid"] == 2)
        };
        let cpus = |is_wanted: &dyn Fn(&Value) -> bool| {
            (0..2)
                .filter(|&cpu| runs().any(|run| run["cpu"] == cpu && is_wanted(run)))
                .count()
        };
        assert_eq!(cpus(&|run| run["class"] == "interactive"), 2);
        assert_eq!(cpus(&|run| run["reserved"] == true), reserving);
    }
}
