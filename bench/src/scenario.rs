//! One run of some programs: what to start when, and what came of it.

use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result};
use redline_probe::{Client, Outputs, Point, Step, Task};
use serde::Deserialize;
use serde::de::DeserializeOwned;

/// A program, and its line in the spec table.
#[derive(Clone)]
pub struct Job {
    pub name: &'static str,
    /// One of the built-in programs, or the absolute path of one of the host's.
    pub program: String,
    pub arguments: Vec<String>,
    /// C and T in ms, if it is interactive.
    pub reservation: Option<(u32, u32)>,
    /// On how many CPUs.
    pub cpus: u8,
    pub protection_seconds: Option<u32>,
    /// Whether it is the task that a user of Linux would favour.
    pub favoured: bool,
    /// Whether that task needs it, so that a user who knows that would favour it too.
    pub helps: bool,
    /// Whether its children get its line.
    pub inherits: bool,
    /// Whether the arrival of its output is timed.
    pub live: bool,
}

impl Job {
    /// `arguments` are separated by spaces.
    pub fn new(name: &'static str, program: &str, arguments: &str) -> Self {
        Self {
            name,
            program: program.into(),
            arguments: arguments.split_whitespace().map(Into::into).collect(),
            reservation: None,
            cpus: 1,
            protection_seconds: None,
            favoured: false,
            helps: false,
            inherits: true,
            live: false,
        }
    }

    pub fn probe(name: &'static str, task: &Task) -> Self {
        Self {
            arguments: vec![serde_json::to_string(task).expect("a task is plain data")],
            ..Self::new(name, "probe", "")
        }
    }

    pub fn reserving(self, reservation: Option<(u32, u32)>) -> Self {
        Self {
            reservation,
            ..self
        }
    }

    pub fn favoured(self, budget: u32, period: u32) -> Self {
        Self {
            favoured: true,
            ..self.reserving(Some((budget, period)))
        }
    }
}

pub enum Action {
    Start(Job),
    Other(Step),
}

pub struct Scenario {
    pub actions: Vec<Action>,
    pub memory_mib: u32,
    pub cpus: u8,
    pub disk_model: &'static str,
    /// Files and folders for the programs' working folder.
    pub files: Vec<PathBuf>,
    /// Whether that folder is shared with the host, and not on the guest's disk.
    pub shared: bool,
    /// The host's files and folders that the guest needs at their own paths.
    pub tools: Vec<PathBuf>,
    /// Whether a window opens, given a display.
    pub window: bool,
    /// How many spinners run on the host meanwhile, and for how many seconds at most.
    pub host_spinners: Option<(u32, f64)>,
    /// Whether the host's cache is emptied of `files` before Linux runs.
    pub is_cold: bool,
    /// Each runs on the host, under this name, and uses this port of the guest's.
    pub clients: Vec<(&'static str, u16, Client)>,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            actions: Vec::new(),
            memory_mib: 1024,
            cpus: 1,
            disk_model: "none",
            files: Vec::new(),
            shared: false,
            tools: Vec::new(),
            window: false,
            host_spinners: None,
            is_cold: false,
            clients: Vec::new(),
        }
    }
}

impl Scenario {
    pub fn start(&mut self, job: Job) -> &mut Self {
        self.actions.push(Action::Start(job));
        self
    }

    /// Adds a client, and returns the port on which its server is to listen.
    pub fn client(&mut self, name: &'static str, client: Client) -> Result<u16> {
        // Linux gives its own clients no port from this range.
        let is_free = |port: &u16| {
            self.clients.iter().all(|(_, taken, _)| taken != port)
                && TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok()
        };
        let port = (21_000..22_000).find(is_free).context("no port is free")?;
        self.clients.push((name, port, client));
        Ok(port)
    }

    /// Starts a job, and waits for its end.
    pub fn run(&mut self, job: Job) -> &mut Self {
        let name = job.name;
        self.start(job).wait(name)
    }

    /// Starts a job, and waits for its first line of output.
    pub fn prepare(&mut self, job: Job) -> &mut Self {
        let name = job.name;
        self.start(job).then(Step::Ready(name.into()))
    }

    pub fn pause(&mut self, seconds: f64) -> &mut Self {
        self.then(Step::Pause(seconds))
    }

    pub fn wait(&mut self, name: &str) -> &mut Self {
        self.then(Step::Wait(name.into()))
    }

    pub fn stop(&mut self, name: &str) -> &mut Self {
        self.then(Step::Stop(name.into()))
    }

    fn then(&mut self, step: Step) -> &mut Self {
        self.actions.push(Action::Other(step));
        self
    }
}

/// What came of a scenario.
pub struct Trial {
    pub outputs: Outputs,
    /// It is empty on the host.
    pub report: Report,
    /// What the live jobs printed, cut at carriage returns, and when each piece came.
    pub live: Vec<(f64, String)>,
}

impl Trial {
    /// The JSON that a job printed last.
    pub fn json<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let line = &self.outputs[name].last_line;
        serde_json::from_str(line).with_context(|| format!("{name} printed `{line}`"))
    }

    pub fn points(&self, name: &str) -> Result<Vec<Point>> {
        self.json(name)
    }

    /// The points without their times.
    pub fn values(&self, name: &str) -> Result<Vec<f64>> {
        Ok(self.points(name)?.iter().map(|point| point.1).collect())
    }

    pub fn span(&self, name: &str) -> Range<f64> {
        self.outputs[name].span.clone()
    }
}

/// The fields of `--report` that are of use here.
#[derive(Default, Deserialize)]
pub struct Report {
    pub duration_ms: f64,
    pub stolen_ms: f64,
    pub display_changes_ms: Vec<f64>,
    pub audio_ms: f64,
    pub audio_underruns: u64,
    pub kernel_disk: DiskUse,
    pub processes: Vec<Process>,
}

#[derive(Deserialize)]
pub struct Process {
    pub path: String,
    pub exit_status: Option<u8>,
    pub cpu_ms: f64,
    pub reserved_cpu_ms: f64,
    pub disk: DiskUse,
    pub memory: MemoryUse,
}

#[derive(Default, Deserialize)]
pub struct DiskUse {
    pub read_bytes: u64,
    pub written_bytes: u64,
}

#[derive(Deserialize)]
pub struct MemoryUse {
    pub reclaimed_pages: u64,
}

impl Report {
    /// The processes that ended as a program of this name.
    pub fn named(&self, name: &str) -> impl Iterator<Item = &Process> {
        let has_name = move |process: &&Process| process.path.rsplit('/').next() == Some(name);
        self.processes.iter().filter(has_name)
    }
}
