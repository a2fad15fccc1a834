//! A desktop of the host's own programs, with a shell in it that takes an experiment's commands.
//!
//! In the guest it runs under Xorg, with the built-in spec table, and is seen in the monitor's window. On
//! Linux its programs draw on the outer X server themselves, and share one core with it.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::experiment::{LinuxPolicy, System};
use crate::harness::{Harness, NotRun, Outsider, find};
use crate::host;
use crate::scenario::Report;
use crate::x_server::{Rect, XServer};

const DRIVERS: [&str; 2] = [
    "/usr/lib/xorg/modules/drivers/fbdev_drv.so",
    "/usr/lib/xorg/modules/input/evdev_drv.so",
];
/// How often the picture is looked at.
pub const GLANCE: Duration = Duration::from_millis(1);

pub struct Session<'a> {
    shell: Outsider,
    answers: BufReader<ChildStdout>,
    pub screen: XServer,
    harness: &'a Harness<'a>,
    folder: TempDir,
    /// What stands before a command that a user of Linux would favour.
    pub favour: &'static str,
    pub is_guest: bool,
}

impl<'a> Session<'a> {
    /// The guest has 1 GiB and the `hdd` model, to which each of `on_disk` is copied from the first path to the
    /// second. The lines of the table follow their programs there. The shell's working folder is the harness's,
    /// and `~` is an empty one, which in the guest is on its disk.
    pub fn start(
        harness: &'a Harness<'a>,
        system: System,
        on_disk: &[(String, String)],
    ) -> Result<Self> {
        ["Xvfb", "xinit", "Xorg", "openbox", "xterm"]
            .into_iter()
            .try_for_each(|name| find(name).map(drop))?;
        if let Some(missing) = DRIVERS.iter().find(|path| !Path::new(path).exists()) {
            bail!(NotRun(format!("{missing} is not installed")));
        }
        let is_guest = !matches!(system, System::Linux(_));
        let favour = if system == System::Linux(LinuxPolicy::Fifo) {
            "chrt -f 1"
        } else {
            ""
        };
        let favoured = |program| {
            let mut command = Command::new("env");
            command.args(favour.split_whitespace()).arg(program);
            command
        };
        if !favoured("true").output()?.status.success() {
            bail!(NotRun(
                "Linux does not permit this user that scheduling policy".into()
            ));
        }
        let folder = tempfile::tempdir_in(harness.file(""))?;
        let (spec, mut table) = (
            folder.path().join("spec.tab"),
            redline_specs::DEFAULT_TABLE.to_owned(),
        );
        on_disk.iter().for_each(|(from, to)| {
            table = table.replace(&format!("\n{from}/"), &format!("\n{to}/"))
        });
        fs::write(&spec, table)?;
        let launch = || {
            let screen = XServer::start(favoured("Xvfb"), folder.path())?;
            let mut command = Command::new("bash");
            command.env("TMPDIR", folder.path());
            if is_guest {
                command = harness.guest_showing(system, "window");
                command.args(["--host", "--disk-model=hdd", "--env=TMPDIR=/tmp"]);
                command.args(
                    on_disk
                        .iter()
                        .map(|(from, to)| format!("--add={from}:{to}")),
                );
                command.arg("--spec").arg(&spec);
                command.arg("--audio").arg(folder.path().join("sound.wav"));
                command
                    .arg("--report")
                    .arg(folder.path().join("report.json"));
                command
                    .args(["--", "xinit"])
                    .arg(find("bash")?)
                    .args(["--", ":0"]);
            }
            command
                .env("DISPLAY", &screen.display)
                .env_remove("WAYLAND_DISPLAY")
                .current_dir(harness.file(""));
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null());
            Ok((screen, Outsider(command.spawn()?)))
        };
        let (screen, mut shell) = if is_guest {
            launch()
        } else {
            host::on_last_cpus(1, launch)
        }?;
        let answers = BufReader::new(shell.0.stdout.take().context("no pipe")?);
        let mut session = Self {
            shell,
            answers,
            screen,
            harness,
            folder,
            favour,
            is_guest,
        };
        session
            .run("exec 3>&1 > /dev/null; export HOME=$TMPDIR; trap 'kill $(jobs -p); wait' EXIT")?;
        session.run(&format!(
            "mkfifo ~/ready; {favour} openbox --startup \"sh -c ': > ~/ready'\" & : < ~/ready"
        ))?;
        while is_guest && !session.screen.focus_window()? {
            session.pause(GLANCE)?;
        }
        Ok(session)
    }

    /// Has the shell run a line, and waits until it has.
    pub fn run(&mut self, line: &str) -> Result<()> {
        let asked = writeln!(
            self.shell.0.stdin.as_mut().context("no pipe")?,
            "{line}\necho >&3"
        );
        ensure!(
            asked.is_ok() && self.answers.skip_until(b'\n')? > 0,
            "the desktop has ended at `{line}`"
        );
        Ok(())
    }

    pub fn pause(&self, time: Duration) -> Result<()> {
        sleep(time);
        ensure!(!self.harness.is_interrupted(), "interrupted");
        Ok(())
    }

    /// How long it takes until the pixels of `area` pass `test`, or `None` if that is longer than `limit`.
    pub fn time_until(
        &self,
        area: Rect,
        limit: Duration,
        test: impl Fn(&[u8]) -> bool,
    ) -> Result<Option<Duration>> {
        let start = Instant::now();
        while start.elapsed() < limit {
            if test(&self.screen.look(area)?) {
                return Ok(Some(start.elapsed()));
            }
            self.pause(GLANCE)?;
        }
        Ok(None)
    }

    /// Ends it, and gives the guest's report.
    pub fn end(mut self) -> Result<Report> {
        if !self.is_guest {
            return self
                .shell
                .0
                .wait()
                .map(|_| Report::default())
                .map_err(Into::into);
        }
        drop(self.shell);
        Ok(serde_json::from_slice(&fs::read(
            self.folder.path().join("report.json"),
        )?)?)
    }
}
