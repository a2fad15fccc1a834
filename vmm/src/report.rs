//! The JSON that `--report` writes. `docs/report.md` describes every field.
//!
//! These types are apart from the kernel's records so that those can change while this does not.

mod misses;

use std::borrow::Cow;
use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;

use redline_abi::boot::{Config, Disabled};
use redline_abi::report::{self as abi, Exit, Reason};
use redline_abi::spec::{self, Class};
use redline_abi::time::{Instant, Nanos};
use redline_devices::block::Usage;
use serde::Serialize;
use syscalls::Sysno;

pub use self::misses::Miss;
use self::misses::Misses;
use crate::display::Shown;
use crate::records::{ProcessRecord, Records};
use crate::supervisor::Ending;

/// Goes up when a field is removed or changes its meaning.
const VERSION: u32 = 1;

#[derive(Serialize)]
pub struct Report<'a> {
    version: u32,
    command: Vec<Cow<'a, str>>,
    disabled: Vec<&'static str>,
    ended_by: &'static str,
    exit_status: u8,
    complete: bool,
    duration_ms: Option<f64>,
    stolen_ms: Option<f64>,
    display_flushes: u64,
    display_changes_ms: Vec<f64>,
    audio_ms: f64,
    audio_underruns: u64,
    specs: Vec<TableLine<'a>>,
    unknown_syscalls: Vec<UnknownSyscall>,
    out_of_memory: Vec<Victim<'a>>,
    kernel_disk: DiskUse,
    network: [NetworkUse; 2],
    processes: Vec<Process<'a>>,
}

#[derive(Serialize)]
struct TableLine<'a> {
    path: &'a str,
    applied: bool,
}

#[derive(Serialize)]
struct UnknownSyscall {
    number: u64,
    name: Option<&'static str>,
    pid: u32,
}

#[derive(Serialize)]
struct Victim<'a> {
    pid: u32,
    path: Cow<'a, str>,
}

#[derive(Serialize)]
struct Process<'a> {
    pid: u32,
    parent: u32,
    path: Cow<'a, str>,
    started_ms: f64,
    ended_ms: f64,
    exit_status: Option<u8>,
    signal: Option<u8>,
    class: &'static str,
    spec: Option<Spec>,
    cpu_ms: f64,
    reserved_cpu_ms: f64,
    periods: u64,
    deadline_misses: u64,
    misses: Misses,
    wakeup_latency_us: Latency,
    class_changes: Vec<ClassChange>,
    memory: MemoryUse,
    disk: DiskUse,
    fsync: Fsync,
}

#[derive(Serialize)]
struct MemoryUse {
    resident_pages: u64,
    peak_resident_pages: u64,
    protected_pages: u64,
    protected_cache_pages: u64,
    swapped_pages: u64,
    reclaimed_pages: u64,
    minor_faults: u64,
    major_faults: u64,
    reserve_pages: u64,
    speed_bumps: u64,
}

#[derive(Serialize)]
struct DiskUse {
    read_bytes: u64,
    written_bytes: u64,
    requests: u64,
    queue_ms: f64,
    max_queue_ms: f64,
}

#[derive(Serialize)]
struct NetworkUse {
    class: &'static str,
    connections: u64,
    sent_bytes: u64,
    received_bytes: u64,
}

#[derive(Serialize)]
struct Fsync {
    count: u64,
    total_ms: f64,
    max_ms: f64,
}

#[derive(Serialize)]
struct Spec {
    class: &'static str,
    budget_ms: f64,
    cpus: u8,
    period_ms: f64,
    inherit: bool,
    revocable: bool,
    protection_s: Option<f64>,
    io_priority: Option<u8>,
}

#[derive(Serialize)]
struct Latency {
    count: u64,
    p50: f64,
    p90: f64,
    p99: f64,
    max: f64,
}

#[derive(Serialize)]
pub struct ClassChange {
    at_ms: f64,
    class: &'static str,
    pub reason: &'static str,
    load: f64,
}

impl<'a> Report<'a> {
    pub fn new(config: &'a Config, records: &'a Records, ending: &Ending, shown: Shown) -> Self {
        let finish = records.finish.as_ref();
        let specs = (0..).zip(&config.specs).map(|(index, entry)| TableLine {
            path: &entry.path,
            applied: records.applied_specs.contains(&index),
        });
        let unknown = records.unknown_syscalls.iter();
        let unknown = unknown.map(|(&number, &pid)| UnknownSyscall {
            number,
            name: Sysno::new(number as usize).map(|call| call.name()),
            pid,
        });
        let victims = records.out_of_memory.iter().map(|(pid, path)| Victim {
            pid: *pid,
            path: text(path),
        });
        let mut processes: Vec<_> = records.processes.iter().collect();
        processes.sort_by_key(|record| (record.process.started, record.process.pid));
        let Disabled {
            cpu,
            memory,
            reserve,
            speed_bump,
            io,
            dirty,
        } = config.disabled;
        let disabled = [
            (cpu, "cpu"),
            (memory, "memory"),
            (reserve, "reserve"),
            (speed_bump, "speed-bump"),
            (io, "io"),
            (dirty, "dirty"),
        ]
        .into_iter();
        Self {
            version: VERSION,
            command: config.arguments.iter().map(|word| text(word)).collect(),
            disabled: disabled
                .filter_map(|(off, name)| off.then_some(name))
                .collect(),
            ended_by: match ending {
                Ending::Exited(_) => "program",
                Ending::Timeout => "timeout",
                Ending::Signal(_) => "signal",
                Ending::WindowClosed => "window",
                Ending::Failed(_) => "failure",
            },
            exit_status: ending.status(),
            complete: finish.is_some() && records.dropped == 0,
            duration_ms: finish.map(|finish| since_boot(finish.at)),
            stolen_ms: finish.map(|finish| millis(finish.stolen)),
            display_flushes: shown.flushes,
            display_changes_ms: (shown.changes.iter())
                .map(|time| millis(Nanos(time.as_nanos() as u64)))
                .collect(),
            specs: specs.collect(),
            unknown_syscalls: unknown.collect(),
            out_of_memory: victims.collect(),
            kernel_disk: records.kernel_disk.into(),
            audio_ms: records.sound.frames.load(Relaxed) as f64 * 1e3
                / f64::from(redline_abi::sound::RATE),
            audio_underruns: records
                .underruns
                .saturating_add(records.sound.gaps.load(Relaxed)),
            network: [Class::Interactive, Class::BestEffort].map(|class| {
                let traffic = &records.traffic[class as usize];
                NetworkUse {
                    class: class_name(class),
                    connections: traffic.connections.load(Relaxed),
                    sent_bytes: traffic.sent.load(Relaxed),
                    received_bytes: traffic.received.load(Relaxed),
                }
            }),
            processes: processes.into_iter().map(Process::from).collect(),
        }
    }

    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        serde_json::to_writer_pretty(&mut *out, self)?;
        writeln!(out)
    }
}

impl<'a> From<&'a ProcessRecord> for Process<'a> {
    fn from(
        ProcessRecord {
            process,
            changes,
            misses,
            disk,
        }: &'a ProcessRecord,
    ) -> Self {
        let cpu = &process.cpu;
        let (exit_status, signal) = match process.exit {
            Some(Exit::Status(status)) => (Some(status), None),
            Some(Exit::Signal(signal)) => (None, Some(signal)),
            None => (None, None),
        };
        Self {
            pid: process.pid,
            parent: process.parent,
            path: text(&process.path),
            started_ms: since_boot(process.started),
            ended_ms: since_boot(process.ended),
            exit_status,
            signal,
            class: class_name(cpu.class),
            spec: cpu.spec.map(Spec::from),
            cpu_ms: millis(cpu.time),
            reserved_cpu_ms: millis(cpu.reserved_time),
            periods: cpu.periods,
            deadline_misses: cpu.deadline_misses,
            misses: Misses::new(&cpu.misses, misses),
            wakeup_latency_us: cpu.wakeup_latency.into(),
            class_changes: changes.iter().map(ClassChange::from).collect(),
            memory: process.memory.into(),
            disk: (*disk).into(),
            fsync: Fsync {
                count: process.fsync.count,
                total_ms: millis(process.fsync.total),
                max_ms: millis(process.fsync.longest),
            },
        }
    }
}

impl From<abi::MemoryUse> for MemoryUse {
    fn from(memory: abi::MemoryUse) -> Self {
        Self {
            resident_pages: memory.resident,
            peak_resident_pages: memory.peak_resident,
            protected_pages: memory.protected,
            protected_cache_pages: memory.protected_cache,
            swapped_pages: memory.swapped,
            reclaimed_pages: memory.reclaimed,
            minor_faults: memory.minor_faults,
            major_faults: memory.major_faults,
            reserve_pages: memory.from_reserve,
            speed_bumps: memory.speed_bumps,
        }
    }
}

impl From<Usage> for DiskUse {
    fn from(usage: Usage) -> Self {
        Self {
            read_bytes: usage.read,
            written_bytes: usage.written,
            requests: usage.requests,
            queue_ms: millis(usage.queued),
            max_queue_ms: millis(usage.longest_queued),
        }
    }
}

impl From<spec::Spec> for Spec {
    fn from(spec: spec::Spec) -> Self {
        Self {
            class: class_name(spec.class),
            budget_ms: millis(spec.budget),
            cpus: spec.cpus,
            period_ms: millis(spec.period),
            inherit: spec.inherit,
            revocable: spec.revocable,
            protection_s: spec.protection.map(|span| span.0 as f64 / 1e9),
            io_priority: spec.io_priority,
        }
    }
}

impl From<abi::Latency> for Latency {
    fn from(latency: abi::Latency) -> Self {
        let micros = |span: Nanos| span.0 as f64 / 1e3;
        Self {
            count: latency.count,
            p50: micros(latency.p50),
            p90: micros(latency.p90),
            p99: micros(latency.p99),
            max: micros(latency.max),
        }
    }
}

impl From<&abi::ClassChange> for ClassChange {
    fn from(change: &abi::ClassChange) -> Self {
        Self {
            at_ms: since_boot(change.at),
            class: class_name(change.class),
            reason: match change.reason {
                Reason::Admitted => "admitted",
                Reason::Inherited => "inherited",
                Reason::Refused => "refused",
                Reason::NoSpec => "no-spec",
                Reason::RevokedExhausted => "revoked-exhausted",
                Reason::RevokedLargest => "revoked-largest",
                Reason::RevokedUnseated => "revoked-unseated",
                Reason::Displaced => "displaced",
                Reason::Demoted => "demoted",
                Reason::Reactivated => "reactivated",
            },
            load: f64::from(change.load_ppm) / 1e6,
        }
    }
}

pub fn class_name(class: Class) -> &'static str {
    match class {
        Class::Interactive => "interactive",
        Class::BestEffort => "best-effort",
    }
}

fn text(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(bytes)
}

pub fn millis(span: Nanos) -> f64 {
    span.0 as f64 / 1e6
}

fn since_boot(at: Instant) -> f64 {
    millis(at - Instant::default())
}

#[cfg(test)]
mod tests {
    use redline_abi::control::Record;
    use serde_json::json;

    use super::*;

    fn process(started: u64) -> Record {
        Record::Process(Box::new(abi::Process {
            pid: 7,
            parent: 1,
            path: b"/bin/\xff".into(),
            started: Instant(started),
            ended: Instant(2_500_000),
            exit: Some(Exit::Signal(9)),
            cpu: abi::CpuUse {
                class: Class::BestEffort,
                spec: None,
                time: Nanos(0),
                reserved_time: Nanos(0),
                periods: 0,
                deadline_misses: 0,
                misses: Default::default(),
                wakeup_latency: abi::Latency::default(),
            },
            fsync: abi::FsyncUse::default(),
            memory: abi::MemoryUse::default(),
        }))
    }

    #[test]
    fn records_are_joined_and_named() {
        let change = abi::ClassChange {
            at: Instant(1_000_000),
            class: Class::BestEffort,
            reason: Reason::Refused,
            load_ppm: 950_000,
        };
        let mut records = Records::default();
        records.add(Record::ClassChange { pid: 7, change });
        records.add(process(0));
        records.add(process(1));
        for number in [41, 9999, 41] {
            records.add(Record::UnknownSyscall { number, pid: 7 });
        }
        let config = Config::default();
        let shown = Shown {
            flushes: 3,
            changes: vec![std::time::Duration::from_micros(1500)],
        };
        let report = json!(Report::new(&config, &records, &Ending::Timeout, shown));
        assert_eq!(report["display_changes_ms"], json!([1.5]));

        let refusal =
            json!({"at_ms": 1.0, "class": "best-effort", "reason": "refused", "load": 0.95});
        assert_eq!(report["processes"][0]["class_changes"], json!([refusal]));
        assert_eq!(report["processes"][1]["class_changes"], json!([]));
        assert_eq!(
            report["unknown_syscalls"],
            json!([
                {"number": 41, "name": "socket", "pid": 7},
                {"number": 9999, "name": null, "pid": 7},
            ])
        );
        assert_eq!(report["exit_status"], 124);
        assert_eq!(report["complete"], false);
    }
}
