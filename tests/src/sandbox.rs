//! Looking at the monitor's seccomp filters, and running into them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Guest, Running, program, wait_until};

/// A monitor with `tests/programs/faulty.c` in it.
pub struct Faulty {
    guest: Guest,
    /// What `mkdir` and `openat` would make.
    pub trace: PathBuf,
}

impl Default for Faulty {
    fn default() -> Self {
        let guest = Guest::with_busybox();
        let trace = guest.scratch("trace");
        Self { guest, trace }
    }
}

impl Faulty {
    /// A run in which a thread of this role makes this call.
    pub fn command(&self, role: &str, call: &str) -> Command {
        let mut command = self.guest.command(&["busybox", "true"]);
        command.env("LD_PRELOAD", program("faulty.so"));
        command.env("TRACE", &self.trace);
        command.envs([("ROLE", role), ("CALL", call)]);
        command
    }
}

/// Asserts that every thread whose name starts with one of `kinds` has one filter more than the main thread.
pub fn assert_confined(monitor: &Running, kinds: &[&str]) {
    let process = PathBuf::from(format!("/proc/{}", monitor.0.id()));
    let field = |task: &Path, name| {
        let status = fs::read_to_string(task.join("status")).unwrap();
        let value = status.lines().find_map(|line| line.strip_prefix(name));
        value.unwrap().trim().to_owned()
    };
    let filters = |task: &Path| field(task, "Seccomp_filters:").parse::<u32>().unwrap();
    let tasks = || {
        fs::read_dir(process.join("task"))
            .unwrap()
            .map(|task| task.unwrap().path())
    };
    for kind in kinds {
        // A thread that has had no turn yet has not confined itself.
        wait_until(&format!("each {kind} thread is confined"), || {
            let of_kind = tasks().filter(|task| field(task, "Name:").starts_with(kind));
            let least = of_kind.map(|task| filters(&task)).min()?;
            (least > filters(&process)).then_some(())
        });
    }
}
