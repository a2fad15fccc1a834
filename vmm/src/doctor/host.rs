//! The host's settings that can make a guest late, each with its remedy.

use std::thread;

use super::Finding;
use crate::host_settings::{self, HUGE_PAGES, cpu_info, read};

/// The percentage of the host's busy time that may be stolen before deadlines are at risk.
const MUCH_STEAL: f64 = 2.0;

fn has_cpu_flag(flag: &str) -> bool {
    cpu_info("flags").split(' ').any(|it| it == flag)
}

/// What a bug report should begin with.
pub fn description() -> Finding {
    let memory = rustix::system::sysinfo();
    Finding::Fine(format!(
        "Redline {} on Linux {}, {}, {} CPUs, {} MiB{}",
        env!("CARGO_PKG_VERSION"),
        rustix::system::uname().release().to_string_lossy(),
        cpu_info("model name"),
        thread::available_parallelism().map_or(1, usize::from),
        (memory.totalram * u64::from(memory.mem_unit)) >> 20,
        match has_cpu_flag("hypervisor") {
            true => ", in a VM",
            false => "",
        }
    ))
}

/// A split lock is an atomic access that crosses two cache lines. KVM has no way to spare a vCPU the penalty.
pub fn split_locks() -> Finding {
    let options = read("/proc/cmdline");
    let mode = (options.split(' '))
        .rev()
        .find_map(|it| it.strip_prefix("split_lock_detect="));
    let is_mitigated = read("/proc/sys/kernel/split_lock_mitigate") != "0";
    match mode.unwrap_or("warn") {
        _ if !has_cpu_flag("split_lock_detect") => {}
        "fatal" => {
            return Finding::Hazard {
                what: "the host makes one a fault, which ends the program".into(),
                remedy: "boot it with split_lock_detect=off".into(),
            };
        }
        "warn" if is_mitigated => {
            return Finding::Hazard {
                what: "one in any program can stop its vCPU for 10 ms".into(),
                remedy: "run `sudo sysctl kernel.split_lock_mitigate=0`, or boot the host with \
                         split_lock_detect=off"
                    .into(),
            };
        }
        _ => {}
    }
    Finding::Fine("the host does not stop a vCPU for one".into())
}

pub fn huge_pages() -> Finding {
    let [enabled, defrag] = ["enabled", "defrag"].map(host_settings::huge_pages);
    let state = format!("enabled is {enabled} and defrag is {defrag}");
    let (harm, setting, value) = match (&*enabled, &*defrag) {
        ("never", _) => ("the guest's memory is slow", "enabled", "madvise"),
        (_, "always") | ("madvise", "madvise" | "defer+madvise") => (
            "fresh memory can stop a vCPU while a fragmented host compacts its own",
            "defrag",
            "defer",
        ),
        _ => return Finding::Fine(state),
    };
    Finding::Hazard {
        what: format!("{state}, so {harm}"),
        remedy: format!("run `echo {value} | sudo tee {HUGE_PAGES}/{setting}`"),
    }
}

pub fn clock_source() -> Finding {
    let source = host_settings::clock_source();
    match host_settings::has_stable_tsc() {
        true if source.is_empty() => Finding::Note("the host does not say".into()),
        true => Finding::Fine(source),
        false => Finding::Hazard {
            what: format!(
                "{source}, as the time-stamp counter is unstable, so the guest's clock may drift, and with \
                 several CPUs reading it takes a system call"
            ),
            remedy: "update the firmware, or if the host is a VM, give it an invariant TSC".into(),
        },
    }
}

/// Time in which the host wanted to run, and its own hypervisor ran something else.
pub fn steal() -> Finding {
    let statistics = read("/proc/stat");
    let fields = statistics.split_whitespace().skip(1);
    let ticks: Vec<f64> = fields.map_while(|field| field.parse().ok()).collect();
    let [user, nice, system, _idle, _io, hard, soft, steal, ..] = ticks[..] else {
        return Finding::Note("the host does not say".into());
    };
    let percent = 100.0 * steal / (user + nice + system + hard + soft + steal).max(1.0);
    let what = format!("{percent:.1}% of the host's busy time since it booted");
    match percent > MUCH_STEAL {
        true => Finding::Hazard {
            what: what + " went to other VMs",
            remedy: "use a host with dedicated cores, or reserve more than a program needs".into(),
        },
        false => Finding::Fine(what),
    }
}

pub fn real_time_limit() -> Finding {
    match crate::vm::check_realtime() {
        Ok(()) => Finding::Fine("--realtime is permitted".into()),
        Err(failure) => Finding::Note(failure.message),
    }
}
