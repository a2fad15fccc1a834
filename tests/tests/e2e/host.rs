//! A host that stops the monitor, or is busy.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Command, Stdio};
use std::thread;
use std::time::{Duration, SystemTime};

use redline_tests::{Guest, Running, busybox, monitor, program, run, wait_until};
use rustix::process::Signal;

struct Session(Running, BufReader<ChildStdout>);

impl Session {
    fn start(command: &mut Command) -> Self {
        let mut monitor = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let output = BufReader::new(monitor.0.stdout.take().unwrap());
        Self(monitor, output)
    }

    /// Types a line, and returns the next that is printed.
    fn ask(&mut self, line: &str) -> String {
        writeln!(self.0.0.stdin.as_mut().unwrap(), "{line}").unwrap();
        let mut answer = String::new();
        self.1.read_line(&mut answer).unwrap();
        answer.trim().into()
    }

    fn pause(&mut self, length: Duration) {
        self.0.signal(Signal::STOP);
        thread::sleep(length);
        self.0.signal(Signal::CONT);
    }

    /// Whether the host has the thread with this name under `SCHED_FIFO`.
    fn is_raised(&self, name: &str) -> bool {
        const POLICY: usize = 38;
        let threads = fs::read_dir(format!("/proc/{}/task", self.0.0.id())).unwrap();
        let policy = |thread: fs::DirEntry| {
            let status = fs::read_to_string(thread.path().join("stat")).ok()?;
            Some(
                status
                    .split_once(&format!("({name}) "))?
                    .1
                    .split(' ')
                    .nth(POLICY)?
                    == "1",
            )
        };
        threads
            .flatten()
            .find_map(policy)
            .expect("there is such a thread")
    }
}

#[test]
fn no_task_is_charged_or_late_for_a_pause() {
    const PAUSE_MS: f64 = 4000.0;
    let load = program("load");
    let guest = Guest::with_busybox()
        .file(&load, "/spinner")
        .file(&load, "/ticker")
        .reporting();
    let guest = guest.table("/ticker:Iact:100:400:R");
    let mut session = Session::start(&mut guest.command(&["busybox", "sh"]));
    session.ask("/ticker tick=100 & (ulimit -t 3; exec /spinner spin=100) & sleep 0.1; echo");
    session.pause(Duration::from_secs_f64(PAUSE_MS / 1e3));
    assert_eq!(session.ask("sleep 0.1; kill -0 $!; echo $?"), "0");
    session.0.terminate();
    session.0.status();
    let report = guest.report();
    let (ticker, charged) = (
        report.process("/ticker"),
        report.processes.iter().map(|it| it.cpu_ms).sum::<f64>(),
    );
    assert!(
        charged + report.stolen_ms < report.duration_ms - 0.9 * PAUSE_MS,
        "{report:#?}"
    );
    assert!(
        ticker.misses.lost_ms.values().sum::<f64>() < PAUSE_MS / 2.0
            && ticker.wakeup_latency_us.max < PAUSE_MS * 500.0,
        "{ticker:#?}"
    );
    assert_eq!(ticker.reasons(), ["admitted"]);
}

#[test]
fn the_time_of_day_follows_the_hosts_after_a_pause() {
    const DAY: u64 = 86_400;
    let guest = Guest::with_busybox();
    let switch = guest.scratch("switch");
    fs::write(&switch, "0").unwrap();
    let mut command = guest.command(&["busybox", "sh"]);
    command
        .env("LD_PRELOAD", program("faulty.so"))
        .env("ROLE", "disk")
        .env("SWITCH", &switch);
    let mut session = Session::start(&mut command);
    let days_ahead = |session: &mut Session| {
        // A program reads the vDSO's clock, and a file gets the kernel's.
        ["date +%s", "touch /tmp/now; stat -c %Y /tmp/now"].map(|script| {
            let seconds: u64 = session.ask(script).parse().unwrap();
            (seconds + DAY / 2 - SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()) / DAY
        })
    };
    assert_eq!(days_ahead(&mut session), [0, 0]);
    fs::OpenOptions::new()
        .write(true)
        .open(&switch)
        .unwrap()
        .write_all(b"4")
        .unwrap();
    session.pause(Duration::from_millis(100));
    assert_eq!(days_ahead(&mut session), [1, 1]);
}

#[test]
fn realtime_is_refused_with_the_remedy_to_a_user_who_may_not_have_it() {
    let mut command = Command::new(busybox());
    command.args(["unshare", "--map-root-user"]).arg(busybox());
    command
        .args([
            "sh",
            "-c",
            "ulimit -r 0; exec \"$0\" --realtime -- busybox true",
        ])
        .arg(monitor());
    let finished = run(&mut command, b"").expect(125);
    assert!(finished.stderr.contains("rtprio 2"), "{finished}");
}

#[test]
fn realtime_raises_a_vcpu_for_reserved_work_and_for_nothing_else() {
    let load = program("load");
    let guest = Guest::with_busybox()
        .file(&load, "/listed")
        .file(&load, "/unlisted")
        .flag("--realtime");
    let guest = guest.table("/listed:Iact:50:100:-");
    let mut session = Session::start(&mut guest.command(&["busybox", "sh"]));
    let started = session.ask("/unlisted spin=100 & echo started");
    assert_eq!(
        started, "started",
        "this test needs root, or `ulimit -r` of 2"
    );
    // With one core, an ordinary thread would get to look only while the vCPU is lowered.
    let priority = libc::sched_param { sched_priority: 2 };
    // SAFETY: the call only reads the structure.
    let result = unsafe {
        libc::sched_setscheduler(0, libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, &priority)
    };
    assert_eq!(result, 0);
    let raised_percent = |session: &Session| {
        let look = |_: &u8| {
            thread::sleep(Duration::from_millis(7));
            session.is_raised("vcpu-0")
        };
        (0..100).filter(look).count()
    };
    wait_until("the vCPU is lowered", || {
        (raised_percent(&session) < 10).then_some(())
    });
    assert!(session.is_raised("realtime") && !session.is_raised("gpu-0"));
    session.ask("/listed spin=100 & echo");
    wait_until("the vCPU is raised for the reservation's half", || {
        (25..75).contains(&raised_percent(&session)).then_some(())
    });
}

#[test]
fn a_kvm_that_always_asks_to_try_again_ends_the_run() {
    let guest = Guest::with_busybox();
    fs::write(guest.scratch("switch"), "5").unwrap();
    let mut command = guest.command(&["busybox", "true"]);
    command.env("LD_PRELOAD", redline_tests::program("faulty.so"));
    command
        .env("ROLE", "disk")
        .env("SWITCH", guest.scratch("switch"));
    let finished = redline_tests::run(&mut command, b"").expect(125);
    assert!(
        finished.stderr.contains("limits on processes"),
        "{finished}"
    );
}
