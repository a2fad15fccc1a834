//! The monitor's seccomp filters.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use redline_tests::{Guest, Running, run};

/// Stands in for a bug: makes `$CALL` on any thread that runs a vCPU, or else on any that waits for
/// a kick.
const FAULTY_LIBRARY: &str = r#"
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>
static void misbehave(const char *role) {
    const char *call = getenv("CALL"), *path = getenv("TRACE");
    if (strcmp(role, getenv("ROLE")) || gettid() == getpid()) return;
    if (!strcmp(call, "mkdir")) mkdir(path, 0700);
    if (!strcmp(call, "openat")) close(open(path, O_CREAT | O_WRONLY, 0600));
    if (!strcmp(call, "mmap")) mmap(0, 1, PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (!strcmp(call, "ioctl")) syscall(SYS_ioctl, -1, 0xae01, 0);
}
int ioctl(int fd, unsigned long request, void *argument) {
    if (request == 0xae80) misbehave("vcpu");
    return syscall(SYS_ioctl, fd, request, argument);
}
ssize_t read(int fd, void *bytes, size_t len) {
    if (len == 8) misbehave("device");
    return syscall(SYS_read, fd, bytes, len);
}
"#;

/// A monitor with [`FAULTY_LIBRARY`] in it.
pub struct Faulty {
    guest: Guest,
    /// What `mkdir` and `openat` would make.
    trace: PathBuf,
}

impl Faulty {
    pub fn build() -> Self {
        let guest = Guest::with_busybox();
        let mut gcc = Command::new("gcc");
        gcc.args(["-shared", "-fPIC", "-xc", "-", "-o"]);
        run(
            gcc.arg(guest.scratch("faulty.so")),
            FAULTY_LIBRARY.as_bytes(),
        )
        .expect(0);
        let trace = guest.scratch("trace");
        Self { guest, trace }
    }

    pub fn command(&self, role: &str, call: &str) -> Command {
        let mut command = self.guest.command(&["busybox", "true"]);
        command.env("LD_PRELOAD", self.guest.scratch("faulty.so"));
        command.env("TRACE", &self.trace);
        command.envs([("ROLE", role), ("CALL", call)]);
        command
    }
}

/// Asserts that every vCPU and device thread has one filter more than the main thread.
pub fn assert_confined(monitor: &Running) {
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
    for kind in ["vcpu", "block", "console", "gpu", "input"] {
        // A thread that has had no turn yet has not confined itself.
        redline_tests::wait_until(&format!("each {kind} thread is confined"), || {
            let of_kind = tasks().filter(|task| field(task, "Name:").starts_with(kind));
            let least = of_kind.map(|task| filters(&task)).min()?;
            (least > filters(&process)).then_some(())
        });
    }
}

#[test]
fn a_forbidden_call_is_refused_and_ends_the_run() {
    let faulty = Faulty::build();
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
