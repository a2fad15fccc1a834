//! A process's `misses` in the report.

use std::collections::BTreeMap;

use redline_abi::miss::{self as abi, ByCause, Cause, Kind, Totals};
use redline_abi::time::Nanos;
use serde::Serialize;

use super::{millis, since_boot};

#[derive(Serialize)]
pub struct Misses {
    count: u64,
    by_cause: BTreeMap<&'static str, u64>,
    lost_ms: BTreeMap<&'static str, f64>,
    list: Vec<Miss>,
    unlisted: u64,
}

#[derive(Serialize)]
pub struct Miss {
    kind: &'static str,
    pub cause: &'static str,
    from_ms: f64,
    deadline_ms: f64,
    until_ms: f64,
    ran_ms: f64,
    lost_ms: BTreeMap<&'static str, f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    waiting_for: Option<u32>,
}

impl Misses {
    pub fn new(totals: &Totals, list: &[abi::Miss]) -> Self {
        let by_cause = named(&totals.count, |count| count);
        let count = by_cause
            .values()
            .fold(0, |sum: u64, &n| sum.saturating_add(n));
        Self {
            count,
            by_cause,
            lost_ms: named(&totals.lost, millis),
            list: list.iter().map(Miss::from).collect(),
            unlisted: count.saturating_sub(list.len() as u64),
        }
    }
}

impl From<&abi::Miss> for Miss {
    fn from(miss: &abi::Miss) -> Self {
        Self {
            kind: match miss.kind {
                Kind::Unserved => "unserved",
                Kind::Overrun => "overrun",
                Kind::LateWakeUp => "late-wake-up",
            },
            cause: name(miss.cause()),
            from_ms: since_boot(miss.from),
            deadline_ms: since_boot(miss.deadline),
            until_ms: since_boot(miss.until),
            ran_ms: millis(miss.ran),
            waiting_for: miss.waiting_for,
            lost_ms: named::<Nanos, _>(&miss.lost, millis),
        }
    }
}

/// Leaves out the zeros.
fn named<T: Copy + Default + PartialEq, U>(
    values: &ByCause<T>,
    convert: fn(T) -> U,
) -> BTreeMap<&'static str, U> {
    (Cause::ALL.into_iter())
        .filter(|&cause| values[cause] != T::default())
        .map(|cause| (name(cause), convert(values[cause])))
        .collect()
}

fn name(cause: Cause) -> &'static str {
    match cause {
        Cause::Budget => "budget",
        Cause::Interactive => "interactive",
        Cause::PageIn => "page-in",
        Cause::Disk => "disk",
        Cause::Lock => "lock",
        Cause::Host => "host",
        Cause::Other => "other",
    }
}
