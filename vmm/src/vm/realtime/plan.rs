//! Which of the monitor's threads are to be raised. It makes no system call, so that it can be tested.
//!
//! The guest's kernel says when a thread works for a reservation. Since the kernel is not trusted, each
//! thread also has an allowance of raised CPU time, and so have all of them together.

use std::time::Duration;

use redline_abi::realtime::{LEASE, Service};
use redline_devices::Duty;

/// How long before it is needed a vCPU is raised, which covers a wake-up and a move to another core.
const LEAD: Duration = Duration::from_micros(300);
/// How often the allowances are checked while a thread is raised.
pub const TICK: Duration = Duration::from_millis(10);
/// How far a thread can get ahead of its share.
const BURST: Duration = Duration::from_millis(20);
/// The share of a core for a vCPU, and for the monitor on each core: what admission can give out.
const VCPU_SHARE: f64 = 0.9;
/// The share of a core for any other thread.
pub const DEVICE_SHARE: f64 = 0.25;

/// A token bucket of CPU time.
pub struct Allowance {
    share: f64,
    /// In seconds.
    left: f64,
    as_of: Duration,
    /// It has run out, and is not yet half full again.
    is_spent: bool,
}

impl Allowance {
    pub fn new(share: f64) -> Self {
        Self {
            share,
            left: BURST.as_secs_f64(),
            as_of: Duration::ZERO,
            is_spent: false,
        }
    }

    /// Takes what has been `used` since the last call, and returns whether more may be.
    pub fn charge(&mut self, used: Duration, now: Duration) -> bool {
        let earned = (now - self.as_of).as_secs_f64() * self.share;
        self.left = (self.left + earned - used.as_secs_f64()).min(BURST.as_secs_f64());
        self.is_spent = self.left
            <= if self.is_spent {
                BURST.as_secs_f64() / 2.0
            } else {
                0.0
            };
        self.as_of = now;
        !self.is_spent
    }
}

/// All times count from the same start.
pub struct Plan {
    /// From when each vCPU is needed, and until when the disk and the display are.
    vcpus: Vec<Option<Duration>>,
    disk: Duration,
    display: Duration,
    /// Until then all vCPUs are needed, since one that is raised waits for another.
    contended: Duration,
    /// The first vCPU has yet to look at a device's interrupt.
    pub is_interrupted: bool,
    threads: Vec<(Duty, Allowance)>,
    total: Allowance,
}

impl Plan {
    pub fn new(vcpus: u8, cores: usize) -> Self {
        Self {
            vcpus: vec![None; vcpus.into()],
            disk: Duration::ZERO,
            display: Duration::ZERO,
            contended: Duration::ZERO,
            is_interrupted: false,
            threads: Vec::new(),
            total: Allowance::new(VCPU_SHARE * cores as f64),
        }
    }

    pub fn add_thread(&mut self, duty: Duty) {
        let share = if matches!(duty, Duty::Shared(Service::Vcpu(_))) {
            VCPU_SHARE
        } else {
            DEVICE_SHARE
        };
        self.threads.push((duty, Allowance::new(share)));
    }

    /// `service` will work for a reservation after `delay`, if at all.
    pub fn request(&mut self, service: Service, delay: Option<Duration>, now: Duration) {
        let lease_end = now + Duration::from_nanos(LEASE.0);
        match service {
            Service::Disk => self.disk = lease_end,
            Service::Display => self.display = lease_end,
            Service::Vcpu(index) => {
                self.vcpus[usize::from(index)] = delay.map(|delay| now + delay.saturating_sub(LEAD))
            }
        }
    }

    /// This vCPU has long been waiting for another.
    pub fn note_contention(&mut self, vcpu: u8, now: Duration) {
        if self.is_due(vcpu, now) {
            self.contended = now + LEAD;
        }
    }

    fn is_due(&self, vcpu: u8, now: Duration) -> bool {
        self.vcpus[usize::from(vcpu)].is_some_and(|from| from <= now)
            || vcpu == 0 && self.is_interrupted
    }

    fn is_needed(&self, duty: Duty, now: Duration) -> bool {
        match duty {
            Duty::Interactive => true,
            Duty::Shared(Service::Disk) => now < self.disk,
            Duty::Shared(Service::Display) => now < self.display,
            Duty::Shared(Service::Vcpu(index)) => self.is_due(index, now) || now < self.contended,
        }
    }

    /// Takes the CPU time that each thread has had while raised since the last call, and the caller's `own`.
    /// Says which are to be raised now.
    pub fn decide(&mut self, used: &[Duration], own: Duration, now: Duration) -> Vec<bool> {
        let has_room = self.total.charge(own + used.iter().sum::<Duration>(), now);
        let decide = |index: usize| {
            let (duty, allowance) = &mut self.threads[index];
            let duty = *duty;
            allowance.charge(used[index], now) && has_room && self.is_needed(duty, now)
        };
        (0..used.len()).map(decide).collect()
    }

    /// When to decide again, unless the kernel asks sooner.
    pub fn next_change(&self, now: Duration) -> Duration {
        let changes = self.vcpus.iter().flatten().chain([&self.contended]);
        changes
            .filter(|&&time| time > now)
            .fold(now + TICK, |first, &time| first.min(time))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VCPU: [Duty; 2] = [
        Duty::Shared(Service::Vcpu(0)),
        Duty::Shared(Service::Vcpu(1)),
    ];

    fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    fn plan(cores: usize, duties: &[Duty]) -> Plan {
        let mut plan = Plan::new(2, cores);
        duties.iter().for_each(|&duty| plan.add_thread(duty));
        plan
    }

    #[test]
    fn a_thread_is_raised_only_while_it_is_needed() {
        let mut plan = plan(
            4,
            &[
                VCPU[0],
                VCPU[1],
                Duty::Shared(Service::Disk),
                Duty::Interactive,
            ],
        );
        let raised = |plan: &mut Plan, now| plan.decide(&[Duration::ZERO; 4], Duration::ZERO, now);
        assert_eq!(raised(&mut plan, ms(0)), [false, false, false, true]);
        plan.request(Service::Vcpu(1), Some(ms(5)), ms(0));
        plan.request(Service::Disk, Some(ms(0)), ms(0));
        plan.note_contention(1, ms(0));
        assert_eq!(raised(&mut plan, ms(0)), [false, false, true, true]);
        assert_eq!(plan.next_change(ms(0)), ms(5) - LEAD);
        assert_eq!(raised(&mut plan, ms(5) - LEAD), [false, true, true, true]);
        plan.note_contention(1, ms(6));
        assert_eq!(raised(&mut plan, ms(6)), [true, true, true, true]);
        plan.request(Service::Vcpu(1), None, ms(7));
        assert_eq!(raised(&mut plan, ms(200)), [false, false, false, true]);
        plan.is_interrupted = true;
        assert_eq!(raised(&mut plan, ms(201)), [true, false, false, true]);
        plan.note_contention(0, ms(202));
        assert_eq!(raised(&mut plan, ms(202)), [true, true, false, true]);
    }

    /// The percentage of a core that each thread has while raised, if the kernel always asks for all of them.
    fn greedy_shares(cores: usize, own_percent: u32, duties: &[Duty]) -> Vec<u128> {
        let (mut plan, mut now) = (plan(cores, duties), Duration::ZERO);
        let (mut used, mut totals) = (
            vec![Duration::ZERO; duties.len()],
            vec![Duration::ZERO; duties.len()],
        );
        while now < ms(100_000) {
            for service in [Service::Disk, Service::Vcpu(0), Service::Vcpu(1)] {
                plan.request(service, Some(ms(0)), now);
            }
            let raised = plan.decide(&used, TICK * own_percent / 100, now);
            let count = raised.iter().filter(|&&it| it).count().max(cores);
            let span = plan.next_change(now) - now;
            for (index, is_raised) in raised.into_iter().enumerate() {
                used[index] = span * u32::from(is_raised) * cores as u32 / count as u32;
                totals[index] += used[index];
            }
            now += span;
        }
        totals
            .iter()
            .map(|total| (total.as_millis() + 500) / 1000)
            .collect()
    }

    #[test]
    fn a_hostile_kernel_leaves_the_host_a_tenth_of_every_core() {
        assert_eq!(
            greedy_shares(
                4,
                0,
                &[VCPU[0], Duty::Shared(Service::Disk), Duty::Interactive]
            ),
            [90, 25, 25]
        );
        assert_eq!(greedy_shares(1, 0, &VCPU), [45, 45]);
        assert_eq!(greedy_shares(1, 20, &VCPU), [35, 35]);
    }
}
