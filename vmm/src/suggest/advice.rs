//! From a program's pattern of CPU use to its spec, with the reasons.

use super::pattern::{Demand, UsagePattern, ratio};
use crate::report::millis;

/// The largest C/T that is suggested. Admission refuses 90%, and the kernel needs some too.
const LARGEST_SHARE: f64 = 0.8;
/// C is this many times the need, since the same work costs more on a crowded machine, whose caches
/// are cold.
const MARGIN: f64 = 1.9;
/// The least C and T that a table takes, and the most.
const LEAST_BUDGET: f64 = 0.01;
const PERIODS: [f64; 2] = [0.1, 60_000.0];

pub struct Advice {
    /// A line of a table, from its type on.
    pub spec: String,
    pub reasons: Vec<String>,
}

/// So many `threads` run at once.
pub fn advise(pattern: &UsagePattern, threads: usize) -> Advice {
    match *pattern {
        UsagePattern::Busy { awake, stalled } if stalled > awake / 2.0 => {
            best_effort(vec![format!(
                "It is disk-bound: it waited for the disk or for memory {:.0}% of the time.",
                100.0 * stalled
            )])
        }
        UsagePattern::Busy { awake, .. } => best_effort(vec![format!(
            "It is CPU-bound: it had work {:.0}% of the time.",
            100.0 * awake
        )]),
        UsagePattern::Periodic { demand, steady } => reserve(
            &demand,
            threads,
            format!(
                "Period: {:.2} ms, which {:.0}% of {} intervals kept to.",
                millis(demand.period),
                100.0 * steady,
                demand.count
            ),
        ),
        UsagePattern::Sporadic(demand) => reserve(
            &demand,
            threads,
            format!(
                "Period: none. It woke {} times, so T is {} ms, a response that feels prompt.",
                demand.count,
                millis(demand.period)
            ),
        ),
    }
}

fn best_effort(mut reasons: Vec<String>) -> Advice {
    reasons.push("No reservation would make it keep time, so it is best left best-effort.".into());
    Advice {
        spec: "BE".into(),
        reasons,
    }
}

fn reserve(demand: &Demand, threads: usize, timing: String) -> Advice {
    let [period, mean, need, max] =
        [demand.period, demand.mean, demand.p99, demand.max].map(millis);
    let mut reasons = vec![
        timing,
        format!(
            "CPU need: {need:.3} ms is enough for 99% of periods. The mean is {mean:.3} ms, and \
             the most {max:.3} ms."
        ),
    ];
    let share = ratio(demand.p99, demand.period);
    let cpus = if share > LARGEST_SHARE { threads } else { 1 };
    if share / cpus as f64 > LARGEST_SHARE {
        reasons.push("It is CPU-bound while it works: that is more than can be reserved.".into());
        return best_effort(reasons);
    }
    let (need, mut count) = (need / cpus as f64, String::new());
    if cpus > 1 {
        reasons.push(format!(
            "That is too much for one CPU, so its {cpus} threads get one each, and share the need."
        ));
        count = format!("{cpus}x");
    }
    let period = ((period * 10.0).round() / 10.0).clamp(PERIODS[0], PERIODS[1]);
    let budget = (MARGIN * need).min(LARGEST_SHARE * period);
    let budget = ((budget * 1000.0).round() / 1000.0).max(LEAST_BUDGET);
    reasons.push(format!(
        "C is {:.2} times the need, for cold caches under load, and reserves {:.1}% of a CPU.",
        budget / need,
        100.0 * budget / period
    ));
    Advice {
        spec: format!("Iact:{count}{budget}:{period}:R:-:-"),
        reasons,
    }
}

#[cfg(test)]
mod tests {
    use redline_abi::time::Nanos;

    use super::*;

    /// For a period, a mean and a need in microseconds.
    fn spec(times: [u64; 3]) -> String {
        spec_for(1, times)
    }

    fn spec_for(threads: usize, times: [u64; 3]) -> String {
        let [period, mean, p99] = times.map(Nanos::from_micros);
        let demand = Demand {
            period,
            count: 100,
            mean,
            p99,
            max: p99,
        };
        advise(
            &UsagePattern::Periodic {
                demand,
                steady: 1.0,
            },
            threads,
        )
        .spec
    }

    #[test]
    fn the_budget_is_above_the_need_and_below_twice_that() {
        assert_eq!(spec([10_003, 2000, 2100]), "Iact:3.99:10:R:-:-");
        assert_eq!(spec([40_000, 1000, 4000]), "Iact:7.6:40:R:-:-");
        assert_eq!(spec([33_333, 3000, 1000]), "Iact:1.9:33.3:R:-:-");
    }

    #[test]
    fn no_line_asks_for_what_admission_or_the_parser_would_refuse() {
        assert_eq!(spec([10_000, 7000, 7500]), "Iact:8:10:R:-:-");
        assert_eq!(spec([10_000, 7000, 9000]), "BE");
        assert_eq!(spec([90_000_000, 1, 1]), "Iact:0.01:60000:R:-:-");
    }

    #[test]
    fn threads_get_several_cpus_only_if_one_is_too_little() {
        assert_eq!(spec_for(2, [40_000, 48_000, 48_000]), "Iact:2x32:40:R:-:-");
        assert_eq!(spec_for(2, [40_000, 4000, 4000]), "Iact:7.6:40:R:-:-");
        assert_eq!(spec_for(2, [40_000, 70_000, 70_000]), "BE");
    }

    #[test]
    fn a_busy_program_is_told_what_it_is_bound_by() {
        for (stalled, verdict) in [(0.1, "CPU-bound"), (0.9, "disk-bound")] {
            let advice = advise(
                &UsagePattern::Busy {
                    awake: 1.0,
                    stalled,
                },
                1,
            );
            assert_eq!(advice.spec, "BE");
            assert!(advice.reasons[0].contains(verdict));
        }
    }
}
