//! The command line's contract: streams, exit statuses and options.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{SystemTime, UNIX_EPOCH};

use redline_tests::{Guest, Running, busybox, monitor, program, run};

#[test]
fn streams_pass_byte_for_byte() {
    let bytes: Vec<u8> = (0..300_000u32).map(|at| (at ^ (at >> 8)) as u8).collect();
    let guest = Guest::with_busybox().input(&bytes);
    let finished = guest.shell("cat; printf 'a\\r\\nb' >&2").expect(0);
    assert!(
        finished.stdout == bytes,
        "{} bytes came back",
        finished.stdout.len()
    );
    assert_eq!(finished.stderr, "a\r\nb");
}

#[test]
fn the_status_is_the_programs() {
    let guest = Guest::with_busybox();
    for (script, status) in [("sleep 999 & exit 200", 200), ("kill -KILL $$", 137)] {
        let finished = guest.shell(script).expect(status);
        assert_eq!(
            (finished.text(), finished.stderr),
            (String::new(), String::new())
        );
    }
}

#[test]
fn a_timeout_ends_a_spinner_and_still_reports() {
    let guest = Guest::with_busybox().option("--timeout", "3s").reporting();
    guest.shell("while :; do :; done").expect(124);
    let report = guest.report();
    assert_eq!(
        (report.version, &*report.ended_by, report.complete),
        (1, "timeout", true)
    );
    assert_eq!(report.processes[0].exit_status, None);
}

/// Starts a script, and reads the first line of its output.
fn start(guest: &Guest, script: &str) -> Running {
    let mut command = guest.command(&["/bin/busybox", "sh", "-c", script]);
    let mut running = Running::start(command.stdin(Stdio::null()).stdout(Stdio::piped()));
    let mut line = String::new();
    BufReader::new(running.0.stdout.take().unwrap())
        .read_line(&mut line)
        .unwrap();
    assert_eq!(line, "y\n");
    running
}

#[test]
fn a_closed_output_is_a_broken_pipe() {
    let guest = Guest::with_busybox().option("--timeout", "80s");
    assert_eq!(start(&guest, "exec yes").status(), 141);
}

#[test]
fn sigterm_ends_the_vm() {
    let guest = Guest::with_busybox().option("--timeout", "80s").reporting();
    let mut running = start(&guest, "echo y; sleep 999");
    running.terminate();
    assert_eq!(running.status(), 143);
    assert_eq!(guest.report().ended_by, "signal");
}

#[test]
fn a_host_program_runs_with_the_given_environment_and_the_hosts_time() {
    let seconds = || {
        SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap()
            .as_secs()
    };
    let guest = Guest::default()
        .option("--env", "GREETING=a=b c")
        .option("--workdir", "/usr/share");
    let before = seconds();
    let script = "echo \"$GREETING\"; pwd; date +%s";
    let text = guest
        .run(&[busybox().to_str().unwrap(), "sh", "-c", script])
        .expect(0)
        .text();
    let time = text
        .strip_prefix("a=b c\n/usr/share\n")
        .expect(&text)
        .trim()
        .parse()
        .unwrap();
    assert!((before - 1..=seconds() + 1).contains(&time));
}

#[test]
fn the_exported_kernel_and_table_work() {
    let guest = Guest::with_busybox();
    let folder = guest.scratch("exported");
    run(Command::new(monitor()).arg("export").arg(&folder), b"").expect(0);
    let (kernel, table) = (folder.join("guest.elf"), folder.join("spec.tab"));
    run(
        Command::new(monitor()).args(["spec", "check"]).arg(&table),
        b"",
    )
    .expect(0);
    let guest = guest.option("--kernel", kernel).option("--spec", &table);
    let finished = guest.shell("cat /etc/spec/spec.tab").expect(0);
    assert_eq!(finished.stdout, fs::read(table).unwrap());
    assert!(
        finished.stderr.contains("none of its lines ever applied"),
        "{finished}"
    );
}

#[test]
fn an_unknown_system_call_is_named_once() {
    let guest = Guest::default()
        .file(&program("cases"), "/cases")
        .reporting();
    guest.run(&["/cases", "processes::unknown_calls"]).expect(0);
    let unknown = guest.report().unknown_syscalls;
    let unknown: Vec<_> = unknown
        .iter()
        .map(|call| (call.number, call.name.as_deref()))
        .collect();
    assert_eq!(unknown, [(184, Some("tuxcall")), (9999, None)]);
}
