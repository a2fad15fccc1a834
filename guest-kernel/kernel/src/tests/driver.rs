//! The executor's loop for the host, which has no CPU to run a program on or to halt. This file is
//! a part of `sched::executor`.

use redline_machine::hosted::advance_to;

use super::*;

/// Lets tasks take steps on the virtual clock until `is_done`. Each checkpoint ends a step, so
/// tasks interleave wherever they can. When all of them wait, the clock jumps to the next timer.
pub fn run_until(is_done: impl Fn() -> bool) {
    const MOST_STEPS: usize = 1_000_000;
    let (executor, id, mut deferred) = (this(), CpuId(0), DeferredWork::default());
    for _ in 0..MOST_STEPS {
        if is_done() {
            return;
        }
        deferred.do_some(false);
        let start = now();
        let decision = scheduler().pick(id, start);
        match decision.thread {
            Some(thread) => {
                executor.step_end.set(start);
                executor.step(Task(thread), |why| {
                    advance_to(start + Nanos::from_micros(1));
                    scheduler().stop(id, why, Nanos::ZERO, now())
                });
            }
            None if deferred.are_waiting(start) => {}
            None => {
                let next = earliest(decision.until, deferred.next(start, false));
                advance_to(next.expect("all tasks wait, and nothing will wake them"));
            }
        }
        account::report_events();
    }
    panic!("the test has not ended after {MOST_STEPS} steps");
}
