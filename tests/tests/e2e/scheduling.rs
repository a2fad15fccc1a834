//! Specs and class changes in a real guest, as the report shows them.

use redline_images::stats::Bomb;
use redline_tests::report::Spec;
use redline_tests::{Guest, program};

const BOMB: &str = "/usr/bin/fork-bomb";

/// A guest with one CPU, and copies of the `load` program at /a and /b.
fn guest(table: &str) -> Guest {
    let load = program("load");
    Guest::with_busybox()
        .cpus(1)
        .file(&load, "/a")
        .file(&load, "/b")
        .table(table)
        .reporting()
}

#[test]
fn a_spec_applies_at_exec_and_is_accounted() {
    let guest = guest("/a:Iact:2:10:-");
    assert_eq!(
        guest.shell("/a tick=1; /b tick=0.1; true").expect(0).stderr,
        ""
    );
    let report = guest.report();
    let (a, b) = (report.process("/a"), report.process("/b"));
    assert_eq!((&*a.class, a.reasons()), ("interactive", vec!["admitted"]));
    assert_eq!(
        a.spec,
        Some(Spec {
            budget_ms: 2.0,
            period_ms: 10.0
        })
    );
    assert!(a.periods > 1 && a.deadline_misses <= a.periods, "{a:?}");
    assert!(
        0.0 < a.reserved_cpu_ms && a.reserved_cpu_ms <= a.cpu_ms,
        "{a:?}"
    );
    let latency = &a.wakeup_latency_us;
    assert!(
        latency.count > 0 && [latency.p50, latency.p99, latency.max].is_sorted(),
        "{a:?}"
    );
    assert_eq!(
        (&*b.class, &b.spec, b.reserved_cpu_ms, b.periods),
        ("best-effort", &None, 0.0, 0)
    );
}

#[test]
fn a_path_matches_by_its_name_or_after_symlinks() {
    for line in ["/links/link:Iact:2:10:-", "/a:Iact:2:10:-"] {
        let guest = guest(line);
        let links = guest.scratch("links");
        std::fs::create_dir(&links).unwrap();
        std::os::unix::fs::symlink("../a", links.join("link")).unwrap();
        let guest = guest.file(&links, "/links");
        guest.run(&["/links/link"]).expect(0);
        assert_eq!(
            guest.report().processes[0].reasons(),
            ["admitted"],
            "{line}"
        );
    }
}

#[test]
fn without_flag_i_a_spec_ends_at_exec() {
    let guest = guest("/bin/busybox:Iact:5:100:-");
    guest.shell("/a; exec /b").expect(0);
    let report = guest.report();
    assert_eq!(report.process("/a").spec, None);
    assert_eq!(report.process("/b").reasons(), ["admitted", "no-spec"]);
}

#[test]
fn an_interactive_bomb_is_admitted_only_in_part() {
    let guest = guest(&format!("{BOMB}:Iact:10:100:IR"));
    let bomb: Bomb = guest
        .run(&[BOMB, "--stats", "--tasks", "60", "--duration", "1"])
        .expect(0)
        .json();
    assert_eq!((bomb.forked, bomb.finished), (60, 60));
    let report = guest.report();
    let verdicts: Vec<_> = report
        .all(BOMB)
        .map(|process| process.reasons()[0])
        .collect();
    assert_eq!((verdicts.len(), verdicts[0]), (61, "admitted"));
    assert!(
        verdicts.contains(&"inherited") && verdicts.contains(&"refused"),
        "{verdicts:?}"
    );
    for change in report
        .processes
        .iter()
        .flat_map(|process| &process.class_changes)
    {
        match &*change.reason {
            "inherited" => assert!(change.load < 0.8, "{change:?}"),
            "refused" => assert!(change.load >= 0.8, "{change:?}"),
            _ => {}
        }
    }
}

/// /a sleeps until its projected load has decayed, so /b is admitted too. Then both spin.
#[test]
fn overload_revokes_and_calm_reactivates() {
    let guest = guest("/a:Iact:60:100:R\n/b:Iact:60:100:-");
    guest
        .shell("/a sleep=6 spin=18 & sleep 5; /b spin=9; wait")
        .expect(0);
    let report = guest.report();
    assert_eq!(report.process("/b").reasons(), ["admitted"]);
    let a = report.process("/a");
    // On a host that steals much of the CPU, /a alone can overload it again.
    let [admitted, revoked, reactivated, ..] = &a.class_changes[..] else {
        panic!("{a:#?}")
    };
    assert_eq!(
        (&*admitted.reason, &*reactivated.reason),
        ("admitted", "reactivated")
    );
    assert!(
        revoked.reason.starts_with("revoked-") && revoked.load > 0.95,
        "{revoked:?}"
    );
    assert_eq!(
        (&*revoked.class, &*reactivated.class),
        ("best-effort", "interactive")
    );
    let crowded_out: Vec<_> = (report.processes.iter())
        .flat_map(|process| &process.misses.list)
        .filter(|miss| miss.kind == "unserved")
        .filter(|miss| miss.lost_ms.get("interactive").is_some_and(|&ms| ms > 10.0))
        .map(|miss| miss.cause.as_str())
        .collect();
    // A crowded host can take more still.
    assert!(
        crowded_out.contains(&"interactive") || crowded_out.contains(&"host"),
        "{report:#?}"
    );
}

/// The shares are ratios of CPU time within one run, so the speed of the host does not matter.
#[test]
fn a_reservation_is_a_floor_and_a_ceiling() {
    let guest = guest("/a:Iact:10:100:R");
    let script = "fork-bomb --tasks 20 --duration 6 | { /a line spin=4; cat; }";
    guest.shell(script).expect(0);
    let report = guest.report();
    let a = report.process("/a");
    let spinner = report
        .all(BOMB)
        .skip(1)
        .map(|process| process.cpu_ms)
        .sum::<f64>()
        / 20.0;
    assert!(
        a.cpu_ms > 1.5 * spinner,
        "{spinner} ms for a spinner, and {a:?}"
    );
    assert!(
        a.reserved_cpu_ms < a.cpu_ms,
        "no share of the spare time: {a:?}"
    );
    assert!(a.reserved_cpu_ms <= 10.0 * a.periods as f64, "{a:?}");
    assert!(a.reserved_cpu_ms <= 0.1 * report.duration_ms, "{a:?}");
}

#[test]
fn the_control_has_no_reservations_and_obeys_nice() {
    let guest = guest("/a:Iact:80:100:-").option("--disable", "all");
    guest
        .shell("/b spin=4 & sh -c 'renice -n 10 -p $$; exec /a spin=3'; wait")
        .expect(0);
    let report = guest.report();
    let (a, b) = (report.process("/a"), report.process("/b"));
    assert_eq!(
        (&*a.class, a.reserved_cpu_ms, a.reasons()),
        ("best-effort", 0.0, vec![])
    );
    assert!(b.cpu_ms > 3.0 * a.cpu_ms, "{a:?} {b:?}");
}
