//! Under `--realtime`, telling the monitor when its threads work for a reservation.

use redline_abi::realtime::{LEASE, Service};
use redline_machine::{current_cpu, host};
use redline_policy::cpu::CpuId;

use super::account::scheduler;
use super::timer::{self, Priority};
use super::{SCHED, cpu_count, earliest};
use crate::prelude::*;

/// Stands for any time that has come.
const AT_ONCE: Option<Instant> = Some(Instant(0));

pub(super) struct Requests {
    /// From when the monitor knows each vCPU to be needed.
    vcpus: Vec<Cell<Option<Instant>>>,
    /// When the leases of the disk and the display are next renewed.
    renewals: [Cell<Instant>; 2],
}

pub fn enable_realtime() {
    SCHED.realtime.get_or_init(|| Requests {
        vcpus: vec![Cell::new(None); cpu_count()],
        renewals: Default::default(),
    });
}

pub fn is_realtime() -> bool {
    SCHED.realtime.get().is_some()
}

/// Has the threads of a device raised for a while.
pub fn raise_host(service: Service) {
    let Some(requests) = SCHED.realtime.get() else {
        return;
    };
    let renewal = &requests.renewals[usize::from(service == Service::Display)];
    if now() >= renewal.get() {
        renewal.set(now() + Nanos(LEASE.0 / 2));
        host::request_priority(service, Some(Nanos::ZERO));
    }
}

impl Requests {
    fn post(&self, cpu: usize, from: Option<Instant>) {
        if self.vcpus[cpu].replace(from) != from {
            host::request_priority(Service::Vcpu(cpu as u8), from.map(|from| from - now()));
        }
    }

    /// The current CPU is about to take a step or to halt. `interrupts` is what
    /// [`host::interrupts`] said before the devices were polled.
    pub fn before_step(&self, is_reserved: bool, interrupts: u64) {
        let (cpu, time) = (current_cpu(), now());
        let next = || {
            earliest(
                scheduler().next_release(CpuId(cpu), time),
                timer::next(Priority::Urgent),
            )
        };
        let from = if is_reserved { AT_ONCE } else { next() };
        let from = from.and_then(|from| if from <= time { AT_ONCE } else { Some(from) });
        self.post(cpu, from);
        if interrupts > 0 {
            host::acknowledge(interrupts, from != AT_ONCE);
        }
    }

    /// Another CPU is about to be interrupted, which it cannot notice unless the host runs it.
    pub fn before_call(&self, cpu: usize) {
        let time = now();
        if scheduler().next_release(CpuId(cpu), time) == Some(time) {
            self.post(cpu, AT_ONCE);
        }
    }
}
