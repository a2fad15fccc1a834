//! The spec table, in which every `exec` looks (§3).

use redline_abi::control::Record;
use redline_abi::spec::{Entry, Spec};

use crate::monitor;
use crate::prelude::*;

struct Line {
    index: u32,
    spec: Spec,
    applied: Cell<bool>,
}

static TABLE: Late<BTreeMap<Vec<u8>, Line>> = Late::unset();

pub fn init(entries: Vec<Entry>) {
    let line = |(index, Entry { path, spec })| {
        (
            path.into_bytes(),
            Line {
                index,
                spec,
                applied: Cell::new(false),
            },
        )
    };
    TABLE.init((0..).zip(entries).map(line).collect());
}

/// The spec of the first of `names` that the table has.
pub(super) fn lookup(names: &[Vec<u8>]) -> Option<Spec> {
    let line = names.iter().find_map(|name| TABLE.get(name))?;
    if !line.applied.replace(true) {
        monitor::send(&Record::SpecApplied(line.index));
    }
    Some(line.spec)
}
