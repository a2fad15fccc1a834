//! The fields of `--report` that the tests read. `docs/report.md` describes them.

#![allow(missing_docs)]

use std::collections::BTreeMap;

use serde::Deserialize;

#[derive(Debug, Deserialize)]
pub struct Report {
    pub version: u32,
    pub disabled: Vec<String>,
    pub ended_by: String,
    pub audio_ms: f64,
    pub audio_underruns: u64,
    pub complete: bool,
    pub duration_ms: f64,
    pub stolen_ms: f64,
    pub display_flushes: u64,
    pub unknown_syscalls: Vec<UnknownSyscall>,
    pub out_of_memory: Vec<Victim>,
    pub kernel_disk: DiskUse,
    pub network: [NetworkUse; 2],
    pub processes: Vec<Process>,
}

#[derive(Debug, Deserialize)]
pub struct UnknownSyscall {
    pub number: u64,
    pub name: Option<String>,
}

#[derive(Debug, Deserialize)]
pub struct NetworkUse {
    pub class: String,
    pub connections: u64,
    pub sent_bytes: u64,
    pub received_bytes: u64,
}

#[derive(Debug, Deserialize)]
pub struct Victim {
    pub path: String,
}

#[derive(Debug, Deserialize)]
pub struct Process {
    pub pid: u32,
    pub path: String,
    pub started_ms: f64,
    pub exit_status: Option<u8>,
    pub signal: Option<u8>,
    pub class: String,
    pub spec: Option<Spec>,
    pub cpu_ms: f64,
    pub reserved_cpu_ms: f64,
    pub periods: u64,
    pub deadline_misses: u64,
    pub misses: Misses,
    pub wakeup_latency_us: Latency,
    pub class_changes: Vec<ClassChange>,
    pub memory: MemoryUse,
    pub disk: DiskUse,
    pub fsync: Fsync,
}

#[derive(Debug, Deserialize)]
pub struct Misses {
    pub count: u64,
    pub by_cause: BTreeMap<String, u64>,
    pub lost_ms: BTreeMap<String, f64>,
    pub list: Vec<Miss>,
    pub unlisted: u64,
}

#[derive(Debug, Deserialize)]
pub struct Miss {
    pub kind: String,
    pub cause: String,
    pub waiting_for: Option<u32>,
    pub lost_ms: BTreeMap<String, f64>,
}

#[derive(Debug, Deserialize)]
pub struct MemoryUse {
    pub resident_pages: u64,
    pub peak_resident_pages: u64,
    pub protected_pages: u64,
    pub protected_cache_pages: u64,
    pub swapped_pages: u64,
    pub reclaimed_pages: u64,
    pub minor_faults: u64,
    pub major_faults: u64,
    pub reserve_pages: u64,
    pub speed_bumps: u64,
}

#[derive(Debug, Deserialize)]
pub struct DiskUse {
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub requests: u64,
    pub queue_ms: f64,
    pub max_queue_ms: f64,
}

#[derive(Debug, Deserialize)]
pub struct Fsync {
    pub count: u64,
    pub total_ms: f64,
    pub max_ms: f64,
}

#[derive(Debug, Deserialize, PartialEq)]
pub struct Spec {
    pub budget_ms: f64,
    pub period_ms: f64,
}

#[derive(Debug, Deserialize)]
pub struct Latency {
    pub count: u64,
    pub p50: f64,
    pub p99: f64,
    pub max: f64,
}

#[derive(Debug, Deserialize)]
pub struct ClassChange {
    pub at_ms: f64,
    pub class: String,
    pub reason: String,
    pub load: f64,
}

impl Report {
    /// The processes whose last program was `path`, oldest first.
    pub fn all(&self, path: &str) -> impl Iterator<Item = &Process> {
        self.processes
            .iter()
            .filter(move |process| process.path == path)
    }

    /// The oldest process whose last program was `path`.
    #[track_caller]
    pub fn process(&self, path: &str) -> &Process {
        self.all(path)
            .next()
            .unwrap_or_else(|| panic!("{path} is not in {self:#?}"))
    }
}

impl Process {
    /// The listed misses that have this cause.
    pub fn misses_by(&self, cause: &str) -> impl Iterator<Item = &Miss> {
        let listed = self.misses.list.iter();
        listed.filter(move |miss| miss.cause == cause)
    }

    /// The reason for each class change, in order.
    pub fn reasons(&self) -> Vec<&str> {
        self.class_changes
            .iter()
            .map(|change| change.reason.as_str())
            .collect()
    }
}
