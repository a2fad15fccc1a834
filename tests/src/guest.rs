//! One run of the monitor.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use tempfile::TempDir;

use crate::process::run_within;
use crate::report::Report;
use crate::{Finished, Image, busybox, monitor, patience};

/// A command line for the monitor, with a scratch folder for its files.
pub struct Guest {
    scratch: TempDir,
    options: Vec<OsString>,
    memory: String,
    cpus: String,
    input: Vec<u8>,
    limit: Duration,
    is_unikernel: bool,
}

impl Default for Guest {
    /// A small guest that sees no display. It has `$REDLINE_CPUS` CPUs, or one.
    fn default() -> Self {
        Self {
            scratch: TempDir::new().unwrap(),
            options: Vec::new(),
            memory: "96M".into(),
            cpus: env::var("REDLINE_CPUS").unwrap_or("1".into()),
            input: Vec::new(),
            limit: patience(),
            is_unikernel: crate::is_unikernel(),
        }
    }
}

impl Guest {
    /// A guest with busybox at /bin/busybox.
    pub fn with_busybox() -> Self {
        Self::default().file(&busybox(), "/bin/busybox")
    }

    /// Adds an option.
    pub fn option(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.options.extend([name.into(), value.as_ref().into()]);
        self
    }

    /// Adds an option that takes no value.
    pub fn flag(mut self, name: &str) -> Self {
        self.options.push(name.into());
        self
    }

    /// Puts a host file or folder at `path` in the guest.
    pub fn file(self, host: &Path, path: &str) -> Self {
        self.option("--add", format!("{}:{path}", host.display()))
    }

    /// Uses this spec table.
    pub fn table(self, text: impl AsRef<[u8]>) -> Self {
        let path = self.scratch("spec.tab");
        fs::write(&path, text).unwrap();
        self.option("--spec", path)
    }

    /// Sets `--memory`.
    pub fn memory(self, size: &str) -> Self {
        Self {
            memory: size.into(),
            ..self
        }
    }

    /// Sets `--cpus`, for a test that depends on their number.
    pub fn cpus(self, count: u8) -> Self {
        Self {
            cpus: count.to_string(),
            ..self
        }
    }

    /// Gives `--unikernel` or leaves it out, for a test that depends on that.
    pub fn unikernel(self, is_unikernel: bool) -> Self {
        Self {
            is_unikernel,
            ..self
        }
    }

    /// Sets standard input.
    pub fn input(self, bytes: &[u8]) -> Self {
        Self {
            input: bytes.into(),
            ..self
        }
    }

    /// Sets how long a run may take before it counts as hung.
    pub fn limit(self, limit: Duration) -> Self {
        Self { limit, ..self }
    }

    /// Asks for the file that [`report`](Self::report) reads.
    pub fn reporting(self) -> Self {
        let path = self.scratch("report.json");
        self.option("--report", path)
    }

    /// Asks for the file that [`screenshot`](Self::screenshot) reads.
    pub fn photographed(self) -> Self {
        let path = self.scratch("screenshot.png");
        self.option("--screenshot", path)
    }

    /// A path in the scratch folder.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// The command that runs `program`, or the demo if that is empty.
    pub fn command(&self, program: &[&str]) -> Command {
        let mut command = Command::new(monitor());
        command
            .env_remove("DISPLAY")
            .env_remove("WAYLAND_DISPLAY")
            .env_remove("WAYLAND_SOCKET");
        command
            .args(["--memory", &self.memory, "--cpus", &self.cpus])
            .args(self.is_unikernel.then_some("--unikernel"))
            .args(&self.options)
            .arg("--")
            .args(program);
        command
    }

    /// Runs `program` to its end.
    pub fn run(&self, program: &[&str]) -> Finished {
        run_within(&mut self.command(program), &self.input, self.limit)
    }

    /// Runs a script in the guest's busybox.
    pub fn shell(&self, script: &str) -> Finished {
        self.run(&["/bin/busybox", "sh", "-c", script])
    }

    /// The report of the last run.
    pub fn report(&self) -> Report {
        serde_json::from_slice(&fs::read(self.scratch("report.json")).unwrap()).unwrap()
    }

    /// The screenshot of the last run.
    pub fn screenshot(&self) -> Image {
        Image::open_png(&self.scratch("screenshot.png"))
    }
}
