//! The host's Linux is the oracle: the same program must do the same there and in the guest.

use std::process::Command;

use redline_tests::{Guest, run};

use crate::fixture::Fixture;

/// Runs a program of the fixture on both, and compares. On the host it must end with `status`.
fn compare(program: &str, arguments: &[&str], status: i32) {
    let fixture = Fixture::new();
    let program = fixture.path.join(program);
    let mut on_host = Command::new(&program);
    on_host
        .args(arguments)
        .current_dir(&fixture.path)
        .env_clear()
        .env("PATH", "/nowhere");
    let host = run(&mut on_host, b"").expect(status);
    assert!(!host.stdout.is_empty());

    let guest = Guest::default()
        .option("--add", &fixture.path)
        .option("--workdir", &fixture.path)
        .option("--env", "PATH=/nowhere")
        .run(&[&[program.to_str().unwrap()], arguments].concat());
    let transcript = |finished: &redline_tests::Finished| {
        format!(
            "{}-- stderr\n{}-- status {}\n",
            finished.text(),
            finished.stderr,
            finished.status
        )
    };
    let (host, guest) = (transcript(&host), transcript(&guest));
    let difference = similar::TextDiff::from_lines(&host, &guest);
    assert!(
        host == guest,
        "\n{}",
        difference.unified_diff().header("host", "guest")
    );
}

/// A test for each group in `tests/programs/src/bin/cases`.
macro_rules! probes {
    ($($group:ident),+) => {$(
        #[test]
        fn $group() {
            compare("cases", &[stringify!($group)], 0);
        }
    )+};
}

probes![
    crashes, exec, files, memory, pipes, processes, signals, time, vectors
];

/// A test for each script in `scripts`, with the status that it ends with.
macro_rules! scripts {
    ($($name:ident: $status:literal),+) => {$(
        #[test]
        fn $name() {
            let script = include_str!(concat!("scripts/", stringify!($name), ".sh"));
            compare("busybox", &["sh", "-c", script, "sh"], $status);
        }
    )+};
}

scripts![pipelines: 3, subshells: 0, jobs: 0, traps: 143, utilities: 0];
