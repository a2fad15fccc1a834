//! The monitor on a terminal, with the host's own bash, top and vim.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::thread;

use redline_tests::{Faulty, Guest, Running, wait_until};
use rustix::process::Signal;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{Winsize, tcgetattr, tcsetwinsize};

/// A monitor on a pseudo-terminal of the test's own.
struct Session {
    monitor: Running,
    master: File,
    slave: OwnedFd,
    /// The terminal's settings before the run.
    settings: String,
    /// Output that no [`see`](Self::see) has passed yet.
    unseen: Arc<Mutex<String>>,
}

impl Session {
    fn start(guest: &Guest, program: &[&str]) -> Self {
        Self::of(guest.command(program))
    }

    fn of(mut command: Command) -> Self {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let master = File::from(openpt(flags).unwrap());
        unlockpt(&master).unwrap();
        let slave = ioctl_tiocgptpeer(&master, flags).unwrap();
        resize(&master, 30, 100);
        let settings = settings(&slave);
        let end = || slave.try_clone().unwrap();
        command
            .env("TERM", "vt100")
            .stdin(end())
            .stdout(end())
            .stderr(end());
        let unseen = Arc::<Mutex<String>>::default();
        let (mut reader, output) = (master.try_clone().unwrap(), unseen.clone());
        thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(count @ 1..) = reader.read(&mut bytes) {
                *output.lock().unwrap() += &String::from_utf8_lossy(&bytes[..count]);
            }
        });
        let monitor = Running::start(&mut command);
        Self {
            monitor,
            master,
            slave,
            settings,
            unseen,
        }
    }

    fn send(&mut self, keys: &str) -> &mut Self {
        self.master.write_all(keys.as_bytes()).unwrap();
        self
    }

    #[track_caller]
    fn see(&mut self, text: &str) -> &mut Self {
        wait_until(&format!("{text:?} shows"), || {
            let mut unseen = self.unseen.lock().unwrap();
            let end = unseen.find(text)? + text.len();
            print!("{}", unseen.drain(..end).as_str().escape_debug());
            Some(())
        });
        self
    }

    #[track_caller]
    fn ends_with(&mut self, status: i32) {
        assert_eq!(self.monitor.status(), status);
        assert_eq!(settings(&self.slave), self.settings, "it is restored");
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        println!("\nunseen: {:?}", self.unseen.lock());
    }
}

fn settings(terminal: &OwnedFd) -> String {
    format!("{:?}", tcgetattr(terminal).unwrap())
}

fn resize(master: &File, ws_row: u16, ws_col: u16) {
    tcsetwinsize(
        master,
        Winsize {
            ws_row,
            ws_col,
            ws_xpixel: 0,
            ws_ypixel: 0,
        },
    )
    .unwrap();
}

#[test]
fn bash_controls_jobs() {
    let guest = Guest::with_busybox().option("--env", "PS1=ready> ");
    let mut bash = Session::start(&guest, &["bash", "--norc"]);
    bash.see("ready> ");
    bash.send("busybox sh -c 'echo $((6 * 7)); while read x; do echo got-$x; done'\r")
        .see("42");
    bash.send("\x1a").see("Stopped").see("ready> ");
    bash.send("fg\r").see("done").send("it\r").see("got-it");
    bash.send("\x03").see("ready> ");
    bash.send("echo status $?\r").see("status 130");
    bash.send("exit 7\r").ends_with(7);
}

#[test]
fn top_shows_processes() {
    let guest = Guest::default();
    let mut top = Session::start(&guest, &["top"]);
    top.see("load average").see("COMMAND").see("top");
    top.send("q").ends_with(0);
}

#[test]
fn vim_saves_a_file() {
    let guest = Guest::default();
    let saved = guest.scratch("note");
    let guest = guest.option("--copy-out", format!("/root/note:{}", saved.display()));
    let mut vim = Session::start(&guest, &["vim", "-u", "NONE", "-N", "/root/note"]);
    vim.see("[New]").send("ione\rtwo\x1b:wq\r").ends_with(0);
    assert_eq!(fs::read_to_string(saved).unwrap(), "one\ntwo\n");
}

#[test]
fn a_new_size_reaches_the_program() {
    let guest = Guest::with_busybox();
    let script = "trap 'stty size' WINCH; echo $TERM; stty size; while :; do sleep 0.05; done";
    let mut shell = Session::start(&guest, &["busybox", "sh", "-c", script]);
    shell.see("vt100\r\n").see("30 100");
    resize(&shell.master, 40, 120);
    // Linux would send this if it were the monitor's controlling terminal.
    shell.monitor.signal(Signal::WINCH);
    shell.see("40 120").send("\x03").ends_with(130);
}

const DEAF: [&str; 4] = [
    "busybox",
    "sh",
    "-c",
    "stty raw -echo; echo deaf; sleep 1000",
];

#[test]
fn the_escape_key_ends_a_guest_that_reads_nothing() {
    let guest = Guest::with_busybox();
    let mut session = Session::start(&guest, &DEAF);
    session.see("deaf").send(&"x".repeat(1 << 20));
    session.send("\x1d").ends_with(130);
}

#[test]
fn signals_leave_the_terminal_as_it_was() {
    for signal in [Signal::TERM, Signal::HUP, Signal::USR1] {
        let guest = Guest::with_busybox();
        let mut session = Session::start(&guest, &DEAF);
        session.see("deaf");
        assert_ne!(settings(&session.slave), session.settings);
        session.monitor.signal(signal);
        session.ends_with(128 + signal.as_raw());
    }
}

#[test]
fn a_forbidden_call_leaves_the_terminal_as_it_was() {
    let faulty = Faulty::default();
    let mut session = Session::of(faulty.command("vcpu", "mkdir"));
    session.see("the sandbox stopped the thread vcpu-");
    session.ends_with(125);
}

#[test]
fn a_large_folder_shows_progress_only_on_a_terminal() {
    let guest = Guest::with_busybox();
    let folder = guest.scratch("many");
    fs::create_dir(&folder).unwrap();
    (0..2500).for_each(|name| fs::write(folder.join(name.to_string()), "").unwrap());
    let guest = guest.file(&folder, "/many");
    let mut session = Session::start(&guest, &["busybox", "echo", "started"]);
    session.see("Listing files").see("/2,500").see("started");
    session.ends_with(0);
    assert_eq!(guest.shell("true").expect(0).stderr, "");
}

#[test]
fn files_that_are_about_to_be_lost_are_named_on_a_terminal() {
    let guest = Guest::with_busybox();
    let run = |script: &str| {
        let mut session = Session::start(&guest, &["busybox", "sh", "-c", script]);
        session.ends_with(0);
        write!(File::from(session.slave.try_clone().unwrap()), "end").unwrap();
        wait_until("all is shown", || {
            Some(session.unseen.lock().unwrap().clone()).filter(|text| text.ends_with("end"))
        })
    };
    let hint = run("echo > /root/draft; mv /root/draft /root/result; echo > /root/other");
    assert!(
        hint.starts_with("redline-vmm: /root/result and") && hint.contains("--host"),
        "{hint}"
    );
    assert_eq!(hint.lines().count(), 2);
    assert_eq!(
        run("echo > /tmp/a; echo > /dev/shm/a; echo > /root/a; rm /root/a"),
        "end"
    );
    assert_eq!(guest.shell("echo > /root/result").expect(0).stderr, "");
}

#[test]
fn a_monitor_that_its_terminal_has_stopped_ends_on_kill_and_reads_on_fg() {
    let mut shell = Command::new("setsid");
    shell
        .args(["--ctty", "--wait", "--fork", "bash", "--norc", "-b"])
        .env("PS1", "ready> ")
        .env("VMM", redline_tests::monitor());
    let mut bash = Session::of(shell);
    let reader = "$VMM -- busybox sh -c 'read x; echo got-$x' &\r";
    bash.see("ready> ").send(reader).see("Stopped");
    bash.send("kill %1\r").see("Exit 143");
    bash.send(reader)
        .see("Stopped")
        .see("got-$x")
        .send("fg\r")
        .see("got-$x")
        .send("it\r")
        .see("got-it");
    bash.send("exit\r").ends_with(0);
}
