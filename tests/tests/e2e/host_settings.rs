//! Hosts that are set up in other ways than this one, and what `doctor` says of them.

use std::fs;
use std::process::Command;

use redline_tests::{Dialogue, Guest, monitor, program, run};
use tempfile::TempDir;

const CLOCKS: &str = "sys/devices/system/clocksource/clocksource0/available_clocksource";
const HUGE_PAGES: &str = "sys/kernel/mm/transparent_hugepage/enabled";
const DEFRAG: &str = "sys/kernel/mm/transparent_hugepage/defrag";
const MITIGATION: &str = "proc/sys/kernel/split_lock_mitigate";

/// Shows the monitor these files instead of the host's, for as long as the result is kept.
fn pretend(monitor: &mut Command, files: &[(&str, &str)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (path, text) in files {
        let path = folder.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    monitor.env("LD_PRELOAD", program("faulty.so"));
    monitor.env("ROLE", "host").env("SETTINGS", folder.path());
    folder
}

fn doctor() -> Command {
    let mut doctor = Command::new(monitor());
    doctor.arg("doctor");
    doctor.env_remove("DISPLAY").env_remove("WAYLAND_DISPLAY");
    doctor
}

#[track_caller]
fn line<'a>(said: &'a str, subject: &str) -> &'a str {
    let mut lines = said.lines();
    let found = lines.find(|line| line[6..].starts_with(&format!("{subject}: ")));
    found.unwrap_or_else(|| panic!("no {subject} in {said}"))
}

#[test]
fn the_doctor_times_a_guest_and_gives_each_hazard_its_remedy() {
    let hazards = [
        ("split locks", "split_lock_mitigate=0"),
        ("huge pages", "echo defer"),
        ("clock source", "invariant TSC"),
        ("steal", "dedicated cores"),
    ];
    for (is_bad, mitigation, defrag, clocks, statistics) in [
        (
            true,
            "1",
            "[always] defer",
            "hpet",
            "cpu 90 0 0 900 0 0 0 10",
        ),
        (
            false,
            "0",
            "always [defer]",
            "tsc hpet",
            "cpu 99 0 0 0 0 0 0 1",
        ),
    ] {
        let mut doctor = doctor();
        let files = [
            ("proc/cpuinfo", "flags\t: fpu split_lock_detect"),
            ("proc/cmdline", "quiet"),
            ("proc/stat", statistics),
            (MITIGATION, mitigation),
            (HUGE_PAGES, "always [madvise] never"),
            (DEFRAG, defrag),
            (CLOCKS, clocks),
        ];
        let _files = pretend(&mut doctor, &files);
        let said = run(&mut doctor, b"").expect(0).text();
        assert!(line(&said, "KVM").starts_with("ok"));
        assert!(line(&said, "guest").starts_with("ok"));
        for subject in ["system call", "wake-up"] {
            assert!(line(&said, subject).contains(" µs"));
        }
        for (subject, remedy) in hazards {
            let line = line(&said, subject);
            assert_eq!(
                [line.starts_with("warn"), line.contains(remedy)],
                [is_bad; 2],
                "{line}"
            );
        }
    }
}

#[test]
fn the_doctor_fails_where_a_vm_can_be_made_but_not_run() {
    let (mut doctor, switch) = (doctor(), tempfile::NamedTempFile::new().unwrap());
    fs::write(&switch, "5").unwrap();
    doctor.env("LD_PRELOAD", program("faulty.so"));
    doctor.env("ROLE", "disk").env("SWITCH", switch.path());
    let said = run(&mut doctor, b"").expect(125).text();
    assert!(line(&said, "KVM").starts_with("ok"));
    let guest = line(&said, "guest");
    assert!(
        guest.starts_with("FAIL") && guest.contains("cannot run the guest"),
        "{guest}"
    );
}

#[test]
fn with_an_unstable_counter_programs_ask_the_kernel_for_the_time() {
    for (clocks, cpus, source) in [
        ("tsc hpet", 2, "vdso\n"),
        ("hpet", 1, "vdso\n"),
        ("hpet", 2, "kernel\n"),
    ] {
        let guest = Guest::default().file(&program("cpus"), "/cpus").cpus(cpus);
        let mut monitor = guest.command(&["/cpus", "clock"]);
        let _files = pretend(&mut monitor, &[(CLOCKS, clocks)]);
        assert_eq!(run(&mut monitor, b"").expect(0).text(), source);
    }
}

#[test]
fn huge_pages_are_asked_for_only_where_that_is_the_way_to_get_them() {
    for (setting, asks) in [("[always] madvise", false), ("always [madvise]", true)] {
        let (_guest, mut monitor) = Dialogue::command(Guest::with_busybox());
        let _files = pretend(&mut monitor, &[(HUGE_PAGES, setting)]);
        let mut shell = Dialogue::start(monitor);
        shell.ask("true");
        let areas = fs::read_to_string(format!("/proc/{}/smaps", shell.monitor.0.id())).unwrap();
        let has_huge_pages = fs::exists(format!("/{HUGE_PAGES}")).unwrap();
        assert_eq!(areas.contains(" hg"), asks && has_huge_pages, "{setting}");
    }
}
