//! Runs scenarios in the guest or on the host.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use std::{env, fmt, thread};

use anyhow::{Context, Result, bail, ensure};
use redline_probe::{NOT_PERMITTED, Output, Outputs, Policy, Program, Step, Task};
use rustix::fs::{Advice, fadvise};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::experiment::{LinuxPolicy, Sample, System, Workload};
use crate::scenario::{Action, Job, Report, Scenario, Trial};
use crate::{Monitor, Options, host};

/// The programs' working folder in the guest.
const WORKDIR: &str = "/bench";
/// After this a run counts as hung.
const TIMEOUT: &str = "15m";

/// The host lacks something that the experiment needs.
#[derive(Debug)]
pub struct NotRun(pub String);

impl fmt::Display for NotRun {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for NotRun {}

/// A client or a load on the host, which does not outlive its run.
pub struct Outsider(pub Child);

impl Drop for Outsider {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
            _ = self.0.wait();
        }
    }
}

pub struct Harness<'a> {
    pub monitor: Monitor<'a>,
    folder: TempDir,
    quick: bool,
    brief: bool,
    /// For the guests of the current sample: the time stolen from them, and their whole time.
    stolen: Cell<(f64, f64)>,
}

impl<'a> Harness<'a> {
    pub fn new(monitor: Monitor<'a>, options: &Options) -> Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix("redline-bench-")
            .tempdir()?;
        for (name, bytes) in &monitor.files {
            let path = folder.path().join(name);
            fs::write(&path, bytes)?;
            fs::set_permissions(&path, Permissions::from_mode(0o755))?;
        }
        Ok(Self {
            monitor,
            folder,
            quick: options.quick,
            brief: options.brief,
            stolen: Cell::default(),
        })
    }

    pub fn is_interrupted(&self) -> bool {
        self.monitor.interrupted.load(Ordering::Relaxed)
    }

    /// A length of time, which `--quick` and `--brief` shorten.
    pub fn seconds(&self, full: f64) -> f64 {
        match (self.quick, self.brief) {
            (true, _) => full / 8.0,
            (_, true) => full.min(6.0),
            _ => full,
        }
    }

    /// An amount of memory or data, which `--quick` lessens.
    pub fn size(&self, full: u32) -> u32 {
        if self.quick { full.div_ceil(5) } else { full }
    }

    /// One of the built-in files, or a place for a new one.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A file or folder that `make` is to make, unless it has already.
    pub fn once(&self, name: &str, make: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
        let path = self.file(name);
        if !path.exists() {
            let draft = tempfile::tempdir_in(self.folder.path())?;
            make(&draft.path().join(name)).with_context(|| format!("cannot make {name}"))?;
            fs::rename(draft.path().join(name), &path)?;
        }
        Ok(path)
    }

    /// A file of this size with no holes. The host has written it out, so that it does not later.
    pub fn data(&self, number: u32, mib: u32) -> Result<PathBuf> {
        self.once(&format!("data-{number}-{mib}"), |path| {
            let (mut file, block) = (File::create(path)?, vec![1; 1 << 20]);
            (0..mib).try_for_each(|_| file.write_all(&block))?;
            Ok(file.sync_all()?)
        })
    }

    /// Takes one sample, and adds the steal times to it.
    pub fn sample(&self, workload: &dyn Workload, system: System) -> Result<Sample> {
        let before = host::Ticks::now();
        self.stolen.take();
        let mut sample = workload.measure(self, system)?;
        ensure!(sample.value.is_finite(), "nothing could be measured");
        if let (stolen, whole @ 1.0..) = self.stolen.get() {
            sample = sample.detail("steal from the vCPU", 100.0 * stolen / whole, "%");
        }
        Ok(sample.detail("steal from the host", before.stolen_percent_since(), "%"))
    }

    /// The monitor, with no window.
    pub fn guest(&self, system: System) -> Command {
        self.guest_showing(system, "none")
    }

    pub fn guest_showing(&self, system: System, display: &str) -> Command {
        let mut command = Command::new(&self.monitor.executable);
        command.args(["--timeout", TIMEOUT, "--display", display]);
        match system {
            System::Without(list) => _ = command.args(["--disable", list]),
            System::NicedControl => _ = command.args(["--disable", "all"]),
            System::Unikernel => _ = command.arg("--unikernel"),
            System::Realtime => _ = command.arg("--realtime"),
            System::Redline | System::Linux(_) => {}
        }
        command.stdin(Stdio::null());
        command
    }

    pub fn run(&self, scenario: &Scenario, system: System) -> Result<Trial> {
        let folder = tempfile::tempdir_in(self.folder.path())?;
        let workdir = folder.path().join("work");
        fs::create_dir(&workdir)?;
        let mut table = format!("{WORKDIR}/runner:Iact:2:20:I\n");
        fs::copy(self.file("probe"), workdir.join("runner"))?;
        let mut steps = Vec::new();
        for action in &scenario.actions {
            steps.push(match action {
                Action::Other(step) => step.clone(),
                Action::Start(job) => {
                    table += &spec_line(job);
                    Step::Start(self.program(job, &workdir, system, scenario.cpus)?)
                }
            });
        }

        let report = folder.path().join("report.json");
        for file in BTreeSet::from_iter(&scenario.files) {
            match system {
                System::Linux(_) => {
                    if scenario.is_cold {
                        let file = File::open(file)?;
                        file.sync_all()?;
                        fadvise(file, 0, None, Advice::DontNeed)?;
                    }
                    symlink(file, workdir.join(file_name(file)))?;
                }
                _ if scenario.shared => fs::hard_link(file, workdir.join(file_name(file)))?,
                _ => {}
            }
        }
        let mut command = if let System::Linux(_) = system {
            let mut command = Command::new(workdir.join("runner"));
            command.current_dir(&workdir).stdin(Stdio::null());
            command
        } else {
            let spec = folder.path().join("spec.tab");
            fs::write(&spec, table)?;
            let mut command = self.guest_for(scenario, system, &workdir);
            command.arg("--spec").arg(spec).arg("--report").arg(&report);
            command.args(["--", "./runner"]);
            command
        };
        let outputs = folder.path().join("outputs.json");
        command.arg(serde_json::to_string(&Task::RunSteps(steps))?);
        let start = |&(name, port, client)| {
            let mut probe = Command::new(self.file("probe"));
            probe.arg(serde_json::to_string(&Task::Client { port, client })?);
            let output = File::create(folder.path().join(name))?;
            Ok((name, Outsider(probe.stdout(output).spawn()?)))
        };
        let clients: Vec<_> = scenario.clients.iter().map(start).collect::<Result<_>>()?;
        let _spinners = scenario
            .host_spinners
            .map(|(tasks, seconds)| self.spin(tasks, seconds))
            .transpose()?;
        let live = self.listen(command.stdout(File::create(&outputs)?))?;

        let report: Report = match system {
            System::Linux(_) => Report::default(),
            _ => serde_json::from_slice(&fs::read(report)?)?,
        };
        (self.stolen)
            .update(|(stolen, whole)| (stolen + report.stolen_ms, whole + report.duration_ms));
        let mut outputs: Outputs = serde_json::from_slice(&fs::read(outputs)?)?;
        for (name, mut client) in clients {
            ensure!(self.wait(&mut client.0)?.success(), "{name} failed");
            let (span, last_line) = (0.0..0.0, fs::read_to_string(folder.path().join(name))?);
            outputs.insert(name.into(), Output { span, last_line });
        }
        Ok(Trial {
            outputs,
            report,
            live,
        })
    }

    fn spin(&self, tasks: u32, seconds: f64) -> Result<Outsider> {
        let mut bomb = Command::new(self.file("fork-bomb"));
        bomb.args([format!("--tasks={tasks}"), format!("--duration={seconds}")]);
        Ok(Outsider(bomb.stdout(Stdio::null()).spawn()?))
    }

    fn guest_for(&self, scenario: &Scenario, system: System, workdir: &Path) -> Command {
        let mut command = self.guest_showing(system, if scenario.window { "auto" } else { "none" });
        let placed = |file: &PathBuf| format!("{}:{WORKDIR}/{}", file.display(), file_name(file));
        command.arg(if scenario.shared { "--share" } else { "--add" });
        command.arg(format!("{}:{WORKDIR}", workdir.display()));
        let additions = (scenario
            .files
            .iter()
            .filter(|_| !scenario.shared)
            .map(placed))
        .chain(scenario.tools.iter().map(|tool| tool.display().to_string()));
        command.args(additions.map(|addition| format!("--add={addition}")));
        let ports = scenario.clients.iter().map(|(_, port, _)| port);
        command.args(ports.map(|port| format!("--publish={port}:{port}")));
        command.args(["--workdir", WORKDIR, "--disk-model", scenario.disk_model]);
        command.arg(format!("--memory={}M", scenario.memory_mib));
        command.arg(format!("--cpus={}", scenario.cpus));
        command
    }

    /// A built-in program is copied under the job's name, which gives it a line of its own.
    fn program(&self, job: &Job, workdir: &Path, system: System, cpus: u8) -> Result<Program> {
        let mut path = job.program.clone();
        if !path.starts_with('/') {
            fs::copy(self.file(&path), workdir.join(job.name))?;
            path = job.name.into();
        }
        let policy = match (system, job.reservation.filter(|_| job.favoured)) {
            (System::Linux(LinuxPolicy::Nice) | System::NicedControl, Some(_)) => Policy::Nice,
            (System::Linux(LinuxPolicy::Tuned), _) if job.favoured || job.helps => Policy::Tuned,
            (System::Linux(LinuxPolicy::Fifo), Some(_)) => Policy::Fifo,
            (System::Linux(LinuxPolicy::Deadline), Some((c, t))) => Policy::Deadline(c, t),
            _ => Policy::Default,
        };
        // Linux refuses SCHED_DEADLINE to a task that is confined to some of its CPUs. The load is
        // then free too, so that it leaves none idle.
        let confined = matches!(system, System::Linux(favour) if favour != LinuxPolicy::Deadline);
        Ok(Program {
            name: job.name.into(),
            command: [vec![path], job.arguments.clone()].concat(),
            live: job.live,
            policy,
            cpus: confined.then(|| host::last_cpus(cpus.into())).transpose()?,
        })
    }

    /// Runs a command that must succeed, and returns [`Trial::live`].
    fn listen(&self, command: &mut Command) -> Result<Vec<(f64, String)>> {
        let mut child = command.stderr(Stdio::piped()).spawn()?;
        let (start, stderr) = (Instant::now(), child.stderr.take().context("no pipe")?);
        let listener = thread::spawn(move || {
            let pieces = BufReader::new(stderr).split(b'\r').map_while(Result::ok);
            let timed = |piece: Vec<u8>| {
                let text = String::from_utf8_lossy(&piece).into_owned();
                (start.elapsed().as_secs_f64(), text)
            };
            pieces.map(timed).collect::<Vec<_>>()
        });
        let status = self.wait(&mut child)?;
        ensure!(!self.is_interrupted(), "interrupted");
        let heard = listener.join().unwrap_or_default();
        if status.success() {
            return Ok(heard);
        }
        let said = heard.last().map_or("", |piece| piece.1.trim());
        match status.code() {
            Some(code) if code == i32::from(NOT_PERMITTED) => {
                bail!(NotRun(said.trim_start_matches("probe: ").into()))
            }
            _ if said.contains("for --realtime") => bail!(NotRun(said.into())),
            _ => bail!("{said} ({status})"),
        }
    }

    /// Waits for a child, and ends it if the user interrupts.
    fn wait(&self, child: &mut Child) -> Result<ExitStatus> {
        while child.try_wait()?.is_none() {
            if self.is_interrupted() {
                kill_process(Pid::from_child(child), Signal::TERM)?;
                break;
            }
            thread::sleep(Duration::from_millis(50));
        }
        Ok(child.wait()?)
    }
}

fn spec_line(job: &Job) -> String {
    let path = match job.program.starts_with('/') {
        true => job.program.clone(),
        false => format!("{WORKDIR}/{}", job.name),
    };
    let protection = job.protection_seconds.map(|seconds| seconds.to_string());
    match job.reservation {
        Some((c, t)) => format!(
            "{path}:Iact:{}x{c}:{t}:{}:{}\n",
            job.cpus,
            if job.inherits { "IR" } else { "R" },
            protection.unwrap_or("-".into())
        ),
        None => format!("{path}:BE\n"),
    }
}

pub fn file_name(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default();
    name.to_string_lossy().into_owned()
}

/// One of the host's programs.
pub fn find(name: &str) -> Result<PathBuf, NotRun> {
    let folders = env::var_os("PATH").unwrap_or_default();
    let mut paths = env::split_paths(&folders).map(|folder| folder.join(name));
    (paths.find(|path| path.is_absolute() && path.is_file()))
        .ok_or_else(|| NotRun(format!("{name} is not installed")))
}
