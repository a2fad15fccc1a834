//! What there is to say of the host.

use std::path::Path;
use std::{env, fs, thread};

use anyhow::Result;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde::Serialize;

#[derive(Debug, Default, Serialize)]
pub struct Host {
    pub cpu: String,
    pub cores: usize,
    pub memory_gib: f64,
    pub linux: String,
    pub kvm: &'static str,
    pub is_virtual: bool,
    pub has_display: bool,
}

impl Host {
    pub fn describe() -> Self {
        let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let flags = field(&cpus, "flags");
        let has = |wanted| flags.split(' ').any(|flag| flag == wanted);
        let memory = fs::read_to_string("/proc/meminfo").unwrap_or_default();
        Self {
            cpu: field(&cpus, "model name").into(),
            cores: cores(),
            memory_gib: kib(&memory, "MemTotal") / f64::from(1 << 20),
            linux: rustix::system::uname().release().to_string_lossy().into(),
            kvm: match Path::new("/sys/module/kvm_pvm").exists() {
                true => "PVM",
                false => "standard",
            },
            is_virtual: has("hypervisor"),
            has_display: has_display(),
        }
    }
}

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, Into::into)
}

pub fn has_display() -> bool {
    let is_set = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
    is_set("DISPLAY") || is_set("WAYLAND_DISPLAY")
}

/// The CPUs that programs on the host are confined to. The first one tends to get the interrupts.
pub fn last_cpus(count: usize) -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    let cpus = (0..CpuSet::MAX_CPU)
        .rev()
        .filter(|&cpu| allowed.is_set(cpu));
    Ok(cpus.take(count).collect())
}

/// Confines the processes that `work` starts to the last CPUs, the monitor included.
pub fn on_last_cpus<T>(count: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (allowed, mut some) = (sched_getaffinity(None)?, CpuSet::new());
    last_cpus(count)?.into_iter().for_each(|cpu| some.set(cpu));
    sched_setaffinity(None, &some)?;
    let result = work();
    sched_setaffinity(None, &allowed)?;
    result
}

/// What follows `name:` on the first such line.
fn field<'a>(text: &'a str, name: &str) -> &'a str {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    let found = pairs.find(|(key, _)| key.trim() == name);
    found.map_or("", |(_, value)| value.trim())
}

/// A field such as `Rss: 8 kB`.
pub fn kib(text: &str, name: &str) -> f64 {
    let number = field(text, name).trim_end_matches(" kB");
    number.parse().unwrap_or(0.0)
}

/// The time of all CPUs, and the part that the host's own hypervisor kept from it.
pub struct Ticks {
    all: f64,
    stolen: f64,
}

impl Ticks {
    /// Zero if the host does not say.
    pub fn now() -> Self {
        let text = fs::read_to_string("/proc/stat").unwrap_or_default();
        let words = text.split_whitespace().skip(1).take(8);
        let ticks: Vec<f64> = words.filter_map(|word| word.parse().ok()).collect();
        Self {
            all: ticks.iter().sum(),
            stolen: ticks.get(7).copied().unwrap_or(0.0),
        }
    }

    /// The share of all CPUs' time that has been stolen since then.
    pub fn stolen_percent_since(self) -> f64 {
        let now = Self::now();
        100.0 * (now.stolen - self.stolen) / (now.all - self.all).max(1.0)
    }
}
