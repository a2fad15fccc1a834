//! What can change a running task's class, and what cannot.

use redline_tests::{Guest, program};

/// The shell is interactive if `shell_line` says so. /fixed and /loose have lines, and /plain none.
fn run(shell_line: &str, script: &str) -> String {
    run_in(Guest::with_busybox(), shell_line, script)
}

fn run_in(guest: Guest, shell_line: &str, script: &str) -> String {
    let load = program("load");
    let table = format!("{shell_line}\n/fixed:Iact:5:100:-\n/loose:Iact:5:100:R");
    let guest = ["/fixed", "/loose", "/plain"]
        .iter()
        .fold(guest, |guest, path| guest.file(&load, path));
    let prelude = r#"
        start() { $1 sleep=300 & until [ "$(readlink /proc/$!/exe)" = $1 ]; do sleep 0.05; done; }
        give() { echo "$1" 2> /dev/null > /proc/$!/redline; echo $? $(head -n 2 /proc/$!/redline); }
    "#;
    guest
        .table(table)
        .shell(&format!("{prelude}{script}"))
        .expect(0)
        .text()
}

#[test]
fn an_interactive_process_may_give_a_spec_through_admission() {
    let script = "start /plain; give Iact:2.5:30:I; give Iact:40:30:R; give Iact:99:100:-; give BE
                  start /loose; give BE; give Iact:1:10:R:60:3
                  start /fixed; give BE";
    let expected = "\
0 class: Iact spec: Iact:2.5:30:IR:-:-
1 class: Iact spec: Iact:2.5:30:IR:-:-
1 class: BE spec: Iact:99:100:R:-:-
0 class: BE spec: BE
0 class: BE spec: BE
0 class: Iact spec: Iact:1:10:R:60:3
1 class: Iact spec: Iact:5:100:-:-:-
";
    assert_eq!(run("/bin/busybox:Iact:5:100:-", script), expected);
}

#[test]
fn the_control_takes_a_spec_though_that_makes_no_difference() {
    let control = Guest::with_busybox().option("--disable", "all");
    assert_eq!(
        run_in(
            control,
            "/bin/busybox:Iact:5:100:-",
            "start /plain; give Iact:1:10:R"
        ),
        "0 class: Iact spec: Iact:1:10:R:-:-\n"
    );
}

#[test]
fn a_best_effort_process_may_not() {
    assert_eq!(
        run("", "start /plain; give Iact:1:10:R"),
        "1 class: BE spec: -\n"
    );
}

#[test]
fn a_lock_holder_stays_best_effort_but_runs_on_its_waiters_reservation() {
    let guest = Guest::default()
        .cpus(1)
        .file(&program("inversion"), "/inversion")
        .table("/inversion:Iact:80:100:-")
        .reporting();
    guest.run(&["/inversion"]).expect(0);
    let report = guest.report();
    let [waiter, holder] = report.all("/inversion").collect::<Vec<_>>()[..] else {
        panic!("{report:#?}")
    };
    assert_eq!((&*holder.class, holder.periods), ("best-effort", 0));
    assert!(waiter.reserved_cpu_ms > 100.0, "{waiter:?} {holder:?}");
}
