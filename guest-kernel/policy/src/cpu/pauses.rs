//! Carrying on after the whole machine has stood still, as when its monitor was stopped.

use alloc::vec::Vec;

use redline_abi::time::Instant;

use super::Scheduler;
use super::misses::MissTracker;
use super::task::Status;

impl Scheduler {
    /// A pause has just ended. Since no one knows when it began, the runs that it interrupted are not
    /// charged for, and every reservation begins a new period with no miss.
    pub fn resume(&mut self, now: Instant) {
        self.resumed = now;
        for run in self.cpus.iter_mut().filter_map(|cpu| cpu.running.as_mut()) {
            run.restart(now);
        }
        for process in self.processes.keys().collect::<Vec<_>>() {
            if let Status::Admitted(reservation) = &mut self.processes[process].status {
                reservation.period.restart(now);
                reservation.tracker = MissTracker::new(now);
                self.requeue(process);
            }
        }
    }
}
