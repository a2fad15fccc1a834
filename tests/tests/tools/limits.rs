//! The limits in docs/limits.md that the monitor sets, and those too large for an emulated CPU.

use std::fs::File;
use std::process::Command;

use redline_tests::{Guest, monitor, program, run};

#[test]
fn the_monitor_refuses_what_is_past_a_limit() {
    let scratch = Guest::default();
    let sparse = |name, size| {
        let path = scratch.scratch(name);
        File::create(&path).unwrap().set_len(size).unwrap();
        path.display().to_string()
    };
    let small = sparse("small", 0);
    for (option, value, limit) in [
        ("--memory", "15M".into(), "at least 16M"),
        ("--memory", "129G".into(), "at most 128G"),
        ("--cpus", "0".into(), "1 to 64"),
        ("--cpus", "65".into(), "1 to 64"),
        ("--swap", "1025G".into(), "1M to 1T"),
        ("--disk-size", "1025G".into(), "at most 1 TiB"),
        ("--disk-size", "1M".into(), "too small"),
        ("--spec", sparse("table", (4 << 20) + 1), "4 MiB"),
        ("--add", sparse("huge", (1 << 40) + 1), "more than 1 TiB"),
        (
            "--add",
            format!("{small}:/{}", "n".repeat(256)),
            "255 bytes",
        ),
        (
            "--add",
            format!("{small}:{}", "/n".repeat(2048)),
            "4095 bytes",
        ),
        (
            "--add",
            format!("{small}:{}", "/n".repeat(60_000)),
            "4095 bytes",
        ),
    ] {
        let mut command = Command::new(monitor());
        command.args([option, &value, "--", "player", "--help"]);
        let finished = run(&mut command, b"").expect(125);
        assert!(finished.stderr.contains(limit), "{option}: {finished}");
    }
}

#[test]
fn the_last_task_is_refused() {
    let guest = Guest::default().file(&program("cases"), "/cases");
    guest.memory("4G").run(&["/cases", "vast::tasks"]).expect(0);
}

#[test]
fn a_task_cannot_descend_until_memory_is_gone() {
    let guest = Guest::default().file(&program("cases"), "/cases");
    let finished = guest.memory("32M").run(&["/cases", "vast::folders"]);
    assert_eq!(finished.expect(0).stderr, "");
}

#[test]
fn locks_connections_and_file_events_are_bounded() {
    let guest = Guest::default().file(&program("cases"), "/cases");
    for case in ["vast::locks", "vast::connections", "vast::file_events"] {
        guest.run(&["/cases", case]).expect(0);
    }
}

#[test]
fn an_interactive_sleeper_does_not_wait_for_a_flood_of_timers() {
    let guest = Guest::default().file(&program("cases"), "/cases");
    let guest = guest.table("/cases:Iact:10:100:I").memory("256M").cpus(1);
    guest.run(&["/cases", "vast::timers"]).expect(0);
}
