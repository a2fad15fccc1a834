//! A line `NxC` reserves C on each of N CPUs.
//!
//! The process holds the first reservation. Each other is held by a proxy: a record with no threads,
//! which takes part in its CPU's load control like any process, and serves its owner's threads. The
//! reservations are admitted together and revoked together. The k-th has work while the process has
//! k runnable threads.

use alloc::vec::Vec;

use redline_abi::spec::Spec;
use redline_abi::time::Instant;

use super::task::{Process, Status};
use super::{CpuId, ProcessId, Scheduler, Stop, ThreadId};

impl Scheduler {
    /// The process that `holder` is, or is a proxy of.
    pub(super) fn principal(&self, holder: ProcessId) -> ProcessId {
        self.processes[holder].proxy_of.unwrap_or(holder)
    }

    /// Where `process` would reserve: on its own CPU, and then on the least loaded others that it may
    /// use. It is `None` if there are too few.
    pub(super) fn wanted_cpus(
        &mut self,
        process: ProcessId,
        spec: &Spec,
        now: Instant,
    ) -> Option<Vec<CpuId>> {
        let (own, count) = (self.processes[process].cpu, usize::from(spec.cpus));
        let others = if count > 1 {
            self.processes[process].affinity & !(1 << own.0)
        } else {
            0
        };
        let mut cpus: Vec<_> = self.among(others).collect();
        cpus.iter().for_each(|&cpu| self.advance_load(cpu, now));
        cpus.sort_by_key(|cpu| self.cpus[cpu.0].control.load());
        cpus.insert(0, own);
        cpus.truncate(count);
        (cpus.len() == count).then_some(cpus)
    }

    /// A new proxy on `cpu`, which has no reservation yet.
    pub(super) fn add_proxy(&mut self, owner: ProcessId, cpu: CpuId) -> ProcessId {
        let proxy = self.processes.insert(Process {
            origin: self.processes[owner].origin,
            proxy_of: Some(owner),
            ..Process::new(cpu, 0)
        });
        self.processes[owner].proxies.push(proxy);
        proxy
    }

    /// Whether it is the turn of `thread` on another of the reservations that `holder` is one of.
    pub(super) fn is_claimed_by_sibling(&self, thread: ThreadId, holder: ProcessId) -> bool {
        let owner = self.principal(holder);
        let mut siblings = self.processes[owner]
            .proxies
            .iter()
            .chain([&owner])
            .filter(|&&it| it != holder);
        siblings.any(|&sibling| match &self.processes[sibling].status {
            Status::Admitted(it) => it.serving == Some(thread) && !it.users.is_empty(),
            _ => false,
        })
    }

    /// Gives work to as many proxies as `owner` has further runnable threads. `why` is how the last
    /// thread stopped, if one has.
    pub(super) fn update_proxies(&mut self, owner: ProcessId, why: Stop, now: Instant) {
        for index in 0..self.processes[owner].proxies.len() {
            let proxy = self.processes[owner].proxies[index];
            let has_work = self.processes[owner].runnable.len() > index + 1;
            match (
                has_work,
                self.processes[proxy].reservation().users.is_empty(),
            ) {
                (true, true) => self.add_user(proxy, owner, now),
                (false, false) => self.remove_user(proxy, owner, why, now),
                _ => continue,
            }
            self.kick(self.processes[proxy].cpu);
        }
    }
}
