//! `/proc/PID/redline`: a process's class, spec and counters, and the way to change its spec.
//! `/proc/redline`: what each class has had.

use redline_abi::spec::{Class, Spec};

use super::Subject;
use crate::memory::Owner;
use crate::prelude::*;
use crate::process::Process;
use crate::sched;
use crate::vfs::Caller;

fn class_name(class: Class) -> &'static str {
    match class {
        Class::Interactive => "Iact",
        Class::BestEffort => "BE",
    }
}

fn is_interactive(process: &Process) -> bool {
    process
        .account()
        .is_some_and(|it| it.nominal_class() == Class::Interactive)
}

/// A decimal number of `unit`s, with no needless zeros.
fn decimal(time: Nanos, unit: Nanos) -> String {
    let text = format!(
        "{}.{:09}",
        time.0 / unit.0,
        time.0 % unit.0 * (1_000_000_000 / unit.0)
    );
    text.trim_end_matches('0').trim_end_matches('.').into()
}

/// As in a spec table, without the path.
fn spec_line(spec: Spec) -> String {
    if spec.class == Class::BestEffort {
        return class_name(spec.class).into();
    }
    let [budget, period] =
        [spec.budget, spec.period].map(|time| decimal(time, Nanos::from_millis(1)));
    let flags = ["-", "I", "R", "IR"][usize::from(spec.inherit) + 2 * usize::from(spec.revocable)];
    let protection = spec
        .protection
        .map_or("-".into(), |period| decimal(period, Nanos::from_secs(1)));
    let io = spec
        .io_priority
        .map_or("-".into(), |priority| format!("{priority}"));
    let cpus = if spec.cpus > 1 {
        format!("{}x", spec.cpus)
    } else {
        String::new()
    };
    format!("Iact:{cpus}{budget}:{period}:{flags}:{protection}:{io}")
}

pub(super) fn describe(subject: Subject) -> String {
    let process = subject.process().ok();
    let Some((account, process)) = process.and_then(|it| Some((it.account()?, it))) else {
        return String::new();
    };
    let (cpu, memory, fsync) = (account.usage(), process.memory_use(), process.fsync.get());
    let counters = [
        ("cpu_us", cpu.time.0 / 1000),
        ("reserved_us", cpu.reserved_time.0 / 1000),
        ("periods", cpu.periods),
        ("deadline_misses", cpu.deadline_misses),
        ("wakeup_p99_us", cpu.wakeup_latency.p99.0 / 1000),
        ("resident_pages", memory.resident),
        ("protected_pages", memory.protected),
        ("swapped_pages", memory.swapped),
        ("minor_faults", memory.minor_faults),
        ("major_faults", memory.major_faults),
        ("reserve_pages", memory.from_reserve),
        ("speed_bumps", memory.speed_bumps),
        ("fsyncs", fsync.count),
        ("fsync_us", fsync.total.0 / 1000),
    ];
    let (class, spec) = (
        class_name(account.nominal_class()),
        cpu.spec.map_or("-".into(), spec_line),
    );
    format!("class: {class}\nspec: {spec}\n") + &lines(&counters)
}

fn lines(counters: &[(&str, u64)]) -> String {
    let line = |(name, value): &(&str, u64)| format!("{name}: {value}\n");
    counters.iter().map(line).collect()
}

pub(super) fn survey(Subject { system, disk, .. }: Subject) -> Boxed<'static, String> {
    Box::pin(async move {
        let mut resident = 0;
        system
            .pids
            .for_each(|process| {
                if is_interactive(process) {
                    resident += process.own_space().map_or(0, |space| space.resident());
                }
            })
            .await;
        let total = redline_machine::total_frames();
        let used = total - redline_machine::free_frames();
        let cpu_us = |class| sched::class_time(class).0 / 1000;
        Ok(lines(&[
            ("uptime_us", now().0 / 1000),
            ("cpus", sched::cpu_count() as u64),
            ("iact_cpu_us", cpu_us(Class::Interactive)),
            ("be_cpu_us", cpu_us(Class::BestEffort)),
            ("stolen_us", sched::stolen_time().0 / 1000),
            ("total_pages", total as u64),
            ("iact_pages", resident.min(used) as u64),
            ("other_pages", used.saturating_sub(resident) as u64),
            ("iact_disk_bytes", disk.bytes_moved(Class::Interactive)),
            ("be_disk_bytes", disk.bytes_moved(Class::BestEffort)),
        ]))
    })
}

/// Gives `target` the spec in `line`, through admission. If that refuses it, the target waits for
/// reactivation as after any refusal, and the write fails with `EBUSY`.
pub(super) fn change(subject: Subject, caller: &dyn Caller, line: &[u8]) -> Result {
    let (writer, target) = (
        subject.system.pids.process(caller.pid())?,
        subject.process()?,
    );
    let is_owner = caller.credentials().may_schedule(&target.credentials());
    ensure(is_owner && is_interactive(&writer), EPERM)?;
    let entries = redline_specs::parse(&[b"/process:", line].concat()).map_err(|_| EINVAL)?;
    let [entry] = entries.as_slice() else {
        return Err(EINVAL);
    };
    let account = target.account().ok_or(ESRCH)?;
    ensure(
        account.usage().spec.is_none_or(|held| held.revocable),
        EPERM,
    )?;
    account.exec(
        None,
        Some(Spec {
            revocable: true,
            ..entry.spec
        }),
    );
    ensure(account.nominal_class() == entry.spec.class, EBUSY)
}
