//! A network of a test's own, and programs that use it as they are told.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Command, Stdio};
use std::{env, thread};

use crate::{Guest, Running, busybox, program, run};

/// An address that the test's network has besides the loopback's. It is one for documentation.
pub const FAR_V4: &str = "198.51.100.1";
/// The same for IPv6.
pub const FAR_V6: &str = "2001:db8::1";

/// Runs the calling test again in namespaces for the network and for mounts that are its own. They
/// have no device but the loopback, and so no route out.
pub fn in_own_network(test: impl FnOnce()) {
    const INSIDE: &str = "REDLINE_TEST_IS_IN_OWN_NETWORK";
    if env::var_os(INSIDE).is_some() {
        let script = format!(
            "ip link set lo up && ip address add {FAR_V4}/32 dev lo && ip address add {FAR_V6}/128 dev lo"
        );
        let mut shell = Command::new(busybox());
        run(
            shell.args(["sh", "-c", &script]).env("PATH", "/nowhere"),
            b"",
        )
        .expect(0);
        return test();
    }
    let mut command = Command::new(busybox());
    command
        .args(["unshare", "--net", "--mount"])
        .env(INSIDE, "");
    if !rustix::process::geteuid().is_root() {
        command.arg("--map-root-user");
    }
    let name = thread::current()
        .name()
        .expect("a test has a name")
        .to_owned();
    let output = (command.arg(env::current_exe().unwrap()))
        .args(["--exact", &name])
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(
        output.status.success() && text.contains(" 1 passed"),
        "{text}"
    );
}

/// `tests/programs/src/bin/actor.rs`, while it runs.
pub struct Actor {
    /// It, or its monitor.
    pub process: Running,
    output: BufReader<ChildStdout>,
}

impl Actor {
    /// One on the host.
    pub fn on_host() -> Self {
        Self::start(Command::new(program("actor")))
    }

    /// One in `guest`, which is to outlive it.
    pub fn within(guest: Guest) -> (Guest, Self) {
        let guest = guest.file(&program("actor"), "/actor");
        let actor = Self::start(guest.command(&["/actor"]));
        (guest, actor)
    }

    fn start(mut command: Command) -> Self {
        let mut process = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let output = BufReader::new(process.0.stdout.take().unwrap());
        Self { process, output }
    }

    /// Gives it a line, and does not wait.
    pub fn tell(&mut self, line: &str) {
        writeln!(self.process.0.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    /// Its next answer.
    #[track_caller]
    pub fn answer(&mut self) -> String {
        let mut answer = String::new();
        assert!(
            self.output.read_line(&mut answer).unwrap() > 0,
            "the actor has ended"
        );
        answer.trim_end().into()
    }

    /// Gives it lines, with `;` between them, and returns the last answer. No other may be an error.
    #[track_caller]
    pub fn ask(&mut self, script: &str) -> String {
        script.split(';').fold(String::new(), |last, line| {
            assert!(!last.starts_with("error"), "{last} before {line}");
            self.tell(line);
            self.answer()
        })
    }

    /// Ends its input, and so the program, and returns the status.
    pub fn finish(&mut self) -> i32 {
        self.process.0.stdin.take();
        self.process.status()
    }
}
