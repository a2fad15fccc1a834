//! The host's Linux is the oracle: the same program must do the same there and in the guest.

use std::path::Path;
use std::process::Command;

use crate::{Finished, Guest, run};

/// Runs a program of `folder`, in that folder, on both. On the host it must end with `status`.
pub fn compare(
    guest: Guest,
    folder: &Path,
    program: &str,
    arguments: &[&str],
    status: i32,
) -> Guest {
    // The guest changes only its own copy of the folder.
    compare_in(
        guest.option("--add", folder),
        folder,
        program,
        arguments,
        status,
    )
}

/// The same, in a guest that has been given its own copy of `folder`.
pub fn compare_in(
    guest: Guest,
    folder: &Path,
    program: &str,
    arguments: &[&str],
    status: i32,
) -> Guest {
    let program = folder.join(program);
    let guest = guest
        .option("--workdir", folder)
        .option("--env", "PATH=/nowhere");
    let in_guest = guest.run(&[&[program.to_str().unwrap()], arguments].concat());

    let mut command = Command::new(&program);
    command
        .args(arguments)
        .current_dir(folder)
        .env_clear()
        .env("PATH", "/nowhere");
    let on_host = run(&mut command, b"").expect(status);
    assert!(!on_host.stdout.is_empty());

    let [on_host, in_guest] = [on_host, in_guest].map(|finished| transcript(&finished));
    let difference = similar::TextDiff::from_lines(&on_host, &in_guest);
    assert!(
        on_host == in_guest,
        "\n{}",
        difference.unified_diff().header("host", "guest")
    );
    guest
}

fn transcript(finished: &Finished) -> String {
    let Finished { status, stderr, .. } = finished;
    format!("{}-- stderr\n{stderr}-- status {status}\n", finished.text())
}
