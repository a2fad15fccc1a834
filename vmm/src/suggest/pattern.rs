//! Finding, in when a process ran, whether it has a period and how much CPU time it needs.

use std::collections::BTreeSet;
use std::ops::Range;

use redline_abi::time::{Instant, Nanos};
use redline_abi::trace::{Run, State};

/// A process is busy if it is awake for this much of the time.
const BUSY: f64 = 0.8;
/// Nothing can be said of a life shorter than this.
const SHORTEST_LIFE: Nanos = Nanos::from_millis(200);
/// The first part in this many of the wake-ups is left out, as start-up.
const WARM_UP: usize = 10;
/// A period must have been seen so many times.
const FEWEST_PERIODS: usize = 8;
/// The most wake-ups in a period that are looked for.
const MOST_WAKE_UPS: usize = 4;
/// An interval agrees with the period if it is within this fraction of it.
const TOLERANCE: f64 = 0.3;
/// So many of the intervals must agree.
const AGREEMENT: f64 = 0.7;
/// A thread that starts this soon after another has stopped goes on with the same work.
const HAND_OVER: Nanos = Nanos::from_millis(1);
/// What stands in for the period of a process that has none: the paper's T for an editor.
const WINDOW: Nanos = Nanos::from_millis(100);

/// How a process uses the CPU.
#[derive(Debug, PartialEq)]
pub enum UsagePattern {
    /// It hardly ever sleeps. The fields are parts of its life.
    Busy { awake: f64, stalled: f64 },
    /// It wakes at steady intervals. `steady` is the part of them that agree.
    Periodic { demand: Demand, steady: f64 },
    /// It wakes now and then.
    Sporadic(Demand),
}

/// The CPU time that a process used in each of `count` spans of `period`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand {
    pub period: Nanos,
    pub count: usize,
    pub mean: Nanos,
    pub p99: Nanos,
    pub max: Nanos,
}

impl Demand {
    fn new(period: Nanos, mut costs: Vec<Nanos>) -> Option<Self> {
        costs.sort();
        let (count, max) = (costs.len(), *costs.last()?);
        Some(Self {
            period,
            count,
            mean: Nanos(total(costs.iter().copied()).0 / count as u64),
            p99: costs[(count * 99).div_ceil(100) - 1],
            max,
        })
    }
}

/// From when a process woke until all its threads slept again.
struct Burst {
    time: Range<Instant>,
    cpu: Nanos,
    /// The most threads that had work at once.
    width: usize,
}

pub struct Timeline {
    bursts: Vec<Burst>,
    /// The time in which it was awake and had to wait, as for the disk.
    stalled: Nanos,
    end: Instant,
}

impl Timeline {
    /// From the runs of a process that ended at `end`.
    pub fn new(mut runs: Vec<(Range<Instant>, &Run)>, end: Instant) -> Self {
        runs.sort_by_key(|(time, _)| time.start);
        let (mut bursts, mut stalled) = (Vec::<Burst>::new(), Nanos::ZERO);
        let (mut awake, mut last) = (BTreeSet::new(), State::Asleep);
        let mut last_thread = None;
        for (time, run) in runs {
            let slack = match last_thread.replace(run.thread) == Some(run.thread) {
                true => Nanos::ZERO,
                false => HAND_OVER,
            };
            let cpu = time.end - time.start - run.stolen;
            let overlaps = bursts.last().is_some_and(|it| time.start < it.time.end);
            match bursts.last_mut() {
                Some(burst) if !awake.is_empty() || time.start < burst.time.end + slack => {
                    if last == State::Stalled {
                        stalled += time.start - burst.time.end;
                    }
                    burst.time.end = burst.time.end.max(time.end);
                    burst.cpu += cpu;
                    let others = awake.len() - usize::from(awake.contains(&run.thread));
                    burst.width = burst.width.max(others + 1).max(1 + usize::from(overlaps));
                }
                _ => bursts.push(Burst {
                    time,
                    cpu,
                    width: 1,
                }),
            }
            last = run.then;
            match run.then {
                State::Asleep => awake.remove(&run.thread),
                State::Runnable | State::Stalled => awake.insert(run.thread),
            };
        }
        // If it was still at work, its trace may have been cut short.
        let end = match bursts.last() {
            Some(burst) if !awake.is_empty() => burst.time.end,
            _ => end,
        };
        Self {
            bursts,
            stalled,
            end,
        }
    }

    /// How many threads usually have work at once.
    pub fn threads(&self) -> usize {
        let least = typical_cost(&self.bursts).unwrap_or_default();
        let major = self.bursts.iter().filter(|burst| burst.cpu >= least);
        let mut widths: Vec<_> = major.map(|burst| burst.width).collect();
        widths.sort();
        widths.get(widths.len() / 2).copied().unwrap_or(1)
    }

    /// `None` if it did too little to tell.
    pub fn pattern(&self) -> Option<UsagePattern> {
        let life = self.end - self.bursts.first()?.time.start;
        if life < SHORTEST_LIFE {
            return None;
        }
        let lengths = self.bursts.iter().map(|it| it.time.end - it.time.start);
        let awake = ratio(total(lengths), life);
        if awake >= BUSY {
            let stalled = ratio(self.stalled, life);
            return Some(UsagePattern::Busy { awake, stalled });
        }
        // The first burst loads the program, and the last may end it.
        let settled = (self.bursts.len().div_ceil(WARM_UP))..self.bursts.len() - 1;
        let bursts = self.bursts.get(settled)?;
        // Small wake-ups, such as polls, can hide the beat of those that do the work.
        let thresholds = [Nanos::ZERO, Nanos(typical_cost(bursts)?.0 / 3)];
        let guesses = (thresholds.into_iter().rev())
            .flat_map(|least| (1..=MOST_WAKE_UPS).map(move |step| (least, step)));
        let beats = guesses.filter_map(|(least, step)| beat(bursts, least, step));
        // Of those that a reservation could serve, the shortest gives the most prompt service.
        let best = beats.min_by_key(|(demand, _)| (!is_servable(demand), demand.period));
        match best {
            Some((demand, steady)) => Some(UsagePattern::Periodic { demand, steady }),
            None => sporadic(bursts).map(UsagePattern::Sporadic),
        }
    }
}

fn is_servable(demand: &Demand) -> bool {
    ratio(demand.p99, demand.period) < BUSY
}

/// Half of the CPU time goes to bursts that cost at least this.
fn typical_cost(bursts: &[Burst]) -> Option<Nanos> {
    let mut costs: Vec<_> = bursts.iter().map(|burst| burst.cpu).collect();
    costs.sort();
    let mut left = Nanos(total(costs.iter().copied()).0 / 2);
    costs.into_iter().find(|&cost| {
        left -= cost;
        left == Nanos::ZERO
    })
}

/// The demand, if every `step`th of the bursts that cost at least `least` comes steadily, and how
/// steadily.
fn beat(bursts: &[Burst], least: Nanos, step: usize) -> Option<(Demand, f64)> {
    let major = (0..bursts.len()).filter(|&index| bursts[index].cpu >= least);
    let marks: Vec<_> = major.step_by(step).collect();
    let cycle = |pair: &[usize]| {
        let length = bursts[pair[1]].time.start - bursts[pair[0]].time.start;
        (
            length,
            total(bursts[pair[0]..pair[1]].iter().map(|it| it.cpu)),
        )
    };
    let cycles: Vec<_> = marks.windows(2).map(cycle).collect();
    if cycles.len() < FEWEST_PERIODS {
        return None;
    }
    let median = cycles.clone().select_nth_unstable(cycles.len() / 2).1.0;
    let agrees = |&&(length, _): &&(Nanos, Nanos)| (ratio(length, median) - 1.0).abs() <= TOLERANCE;
    let steady = cycles.iter().filter(agrees).count() as f64 / cycles.len() as f64;
    if steady < AGREEMENT {
        return None;
    }
    // A process that is held up does the work of several periods in one go, in that cycle or the next.
    let spanned = |length| ratio(length, median).round() as u64;
    let periods: u64 = cycles.iter().map(|&(length, _)| spanned(length)).sum();
    let period = Nanos(total(cycles.iter().map(|&(length, _)| length)).0 / periods);
    let costs = (cycles.windows(2))
        .filter(|pair| spanned(pair[0].0) <= 1)
        .map(|pair| Nanos(pair[1].1.0 / spanned(pair[1].0).max(1)));
    Some((Demand::new(period, costs.collect())?, steady))
}

/// The demand in windows that each begin with a wake-up.
fn sporadic(mut bursts: &[Burst]) -> Option<Demand> {
    let mut costs = Vec::new();
    while let Some(first) = bursts.first() {
        let end = first.time.start + WINDOW;
        let count = 1 + bursts[1..].partition_point(|burst| burst.time.start < end);
        costs.push(total(bursts[..count].iter().map(|burst| burst.cpu)));
        bursts = &bursts[count..];
    }
    Demand::new(WINDOW, costs)
}

fn total(spans: impl Iterator<Item = Nanos>) -> Nanos {
    spans.fold(Nanos::ZERO, |sum, span| sum + span)
}

pub fn ratio(part: Nanos, whole: Nanos) -> f64 {
    part.0 as f64 / whole.0 as f64
}

#[cfg(test)]
mod tests {
    use redline_abi::spec::Class;

    use super::*;

    /// A run's start, length and stolen time in microseconds, its thread, and its end.
    type Piece = (u64, u64, u64, u32, State);

    fn job(start: u64, length: u64) -> Piece {
        (start, length, 0, 0, State::Asleep)
    }

    fn pattern(pieces: impl IntoIterator<Item = Piece>) -> Option<UsagePattern> {
        let run = |(start, length, stolen, thread, then)| {
            let run = Run {
                cpu: 0,
                thread,
                class: Class::BestEffort,
                period: None,
                stolen: us(stolen),
                then,
            };
            (Instant(us(start).0)..Instant(us(start + length).0), run)
        };
        let runs: Vec<_> = pieces.into_iter().map(run).collect();
        let end = runs.iter().map(|(time, _)| time.end).max()?;
        let runs = runs.iter().map(|(time, run)| (time.clone(), run));
        Timeline::new(runs.collect(), end).pattern()
    }

    fn us(micros: u64) -> Nanos {
        Nanos::from_micros(micros)
    }

    /// The period to the millisecond, and the need in microseconds.
    #[track_caller]
    fn periodic(pieces: impl IntoIterator<Item = Piece>) -> (u64, u64) {
        match pattern(pieces) {
            Some(UsagePattern::Periodic { demand, .. }) => {
                ((demand.period.0 + 500_000) / 1_000_000, demand.p99.0 / 1000)
            }
            other => panic!("{other:?}"),
        }
    }

    /// Scatters the numbers below `limit`.
    fn noise(seed: u64, limit: u64) -> u64 {
        (seed
            .wrapping_mul(seed + 7)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            >> 32)
            % limit
    }

    #[test]
    fn a_period_is_found_through_jitter_and_a_slow_start() {
        let jobs = (30..500).map(|n| job(n * 10_000 + noise(n, 900), 2000));
        assert_eq!(periodic(jobs.chain([job(0, 250_000)])), (10, 2000));
    }

    #[test]
    fn late_wake_ups_do_not_double_the_period() {
        let delay = |n: u64| if n % 4 == 1 { 2500 } else { 0 };
        let jobs = (0..500).map(|n| job(n * 10_000 + delay(n), 1000));
        assert_eq!(periodic(jobs), (10, 1000));
    }

    #[test]
    fn two_unevenly_spaced_wake_ups_make_one_period() {
        let frame = |n: u64| [job(n * 40_000, 1500), job(n * 40_000 + 9000, 1000)];
        assert_eq!(periodic((0..200).flat_map(frame)), (40, 2500));
    }

    #[test]
    fn irregular_polls_do_not_hide_the_period_but_are_paid_for() {
        let frame = |n: u64| {
            let poll = move |k| job(n * 40_000 + 5000 * k + noise(n + k, 4000), 50);
            (1..=noise(n, 7)).map(poll).chain([job(n * 40_000, 3000)])
        };
        assert_eq!(periodic((0..300).flat_map(frame)), (40, 3300));
    }

    #[test]
    fn key_frames_set_the_need_but_not_the_period() {
        let frame = |n: u64| job(n * 40_000, if n.is_multiple_of(10) { 15_000 } else { 1000 });
        assert_eq!(periodic((0..300).map(frame)), (40, 15_000));
    }

    #[test]
    fn threads_add_up_and_stolen_time_does_not_count() {
        let frame = |n: u64| {
            let start = n * 20_000;
            [
                (start, 1000, 0, 0, State::Runnable),
                (start + 1000, 4000, 3000, 1, State::Asleep),
                (start + 5000, 500, 0, 0, State::Asleep),
            ]
        };
        assert_eq!(periodic((0..100).flat_map(frame)), (20, 2500));
    }

    #[test]
    fn catching_up_after_a_pause_is_not_need() {
        let job = |n: u64| match n % 20 {
            0 => Some((n * 10_000, 25_000, 22_000, 0, State::Asleep)),
            1 | 2 | 10 => None,
            11 => Some(job(n * 10_000 - 500, 2000)),
            _ => Some(job(n * 10_000, 1000)),
        };
        assert_eq!(periodic((0..400).filter_map(job)), (10, 1000));
    }

    #[test]
    fn a_spinner_is_busy_even_if_it_seldom_gets_the_cpu() {
        let slices = (0..50).map(|n| (n * 60_000, 6000, 0, 0, State::Runnable));
        let (awake, stalled) = (1.0, 0.0);
        assert_eq!(pattern(slices), Some(UsagePattern::Busy { awake, stalled }));
    }

    #[test]
    fn a_reader_is_busy_and_stalled() {
        let reads = (0..100).map(|n| (n * 10_000, 100, 0, 0, State::Stalled));
        assert!(
            matches!(pattern(reads), Some(UsagePattern::Busy { stalled, .. }) if stalled > 0.98)
        );
    }

    #[test]
    fn typing_has_no_period() {
        let keys = (0..60).scan(0, |time, n| {
            *time += 110_000 + noise(n, 30).pow(3) * 100;
            Some(job(*time, 700))
        });
        let Some(UsagePattern::Sporadic(demand)) = pattern(keys) else {
            panic!("it was not sporadic")
        };
        assert_eq!((demand.period, demand.p99), (WINDOW, us(700)));
    }

    #[test]
    fn too_little_tells_nothing() {
        assert_eq!(pattern([job(0, 5000)]), None);
        assert_eq!(pattern([job(0, 5000), job(9_000_000, 100)]), None);
    }
}
