//! The monitor's seccomp filters.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use redline_tests::{Faulty, Guest, Running, assert_confined, run};

#[test]
fn every_vcpu_and_device_thread_is_confined() {
    let guest = Guest::with_busybox().cpus(2);
    let folder = guest.scratch("");
    let guest = guest.option("--share", folder);
    let mut command = guest.command(&["busybox", "sh", "-c", "echo started; read line"]);
    let mut monitor = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
    let mut output = BufReader::new(monitor.0.stdout.take().unwrap());
    output.read_line(&mut String::new()).unwrap();
    assert_confined(
        &monitor,
        &[
            "vcpu", "backing", "block", "console", "files", "gpu", "input",
        ],
    );
}

#[test]
fn a_forbidden_call_is_refused_and_ends_the_run() {
    let faulty = Faulty::default();
    for role in ["vcpu", "device"] {
        for call in ["mkdir", "mmap", "ioctl"] {
            let finished = run(&mut faulty.command(role, call), b"").expect(125);
            let message = format!("at the system call {call} (");
            assert!(finished.stderr.contains(&message), "{finished}");
        }
        run(&mut faulty.command(role, "openat"), b"").expect(0);
        assert!(!faulty.trace.exists());
    }
    let mut unconfined = faulty.command("vcpu", "mkdir");
    run(unconfined.env("REDLINE_SECCOMP", "off"), b"").expect(0);
    assert!(faulty.trace.is_dir());
}
