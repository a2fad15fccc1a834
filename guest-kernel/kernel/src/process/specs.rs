//! The spec table, in which every `exec` looks (§3).

use redline_abi::control::Record;
use redline_abi::spec::{Entry, Spec};

use crate::prelude::*;
use crate::records;

struct Line {
    index: u32,
    spec: Spec,
    applied: Cell<bool>,
}

pub struct SpecTable(BTreeMap<Vec<u8>, Line>);

impl SpecTable {
    pub fn new(entries: Vec<Entry>) -> Self {
        let line = |(index, Entry { path, spec })| {
            let applied = Cell::new(false);
            (
                path.into_bytes(),
                Line {
                    index,
                    spec,
                    applied,
                },
            )
        };
        Self((0..).zip(entries).map(line).collect())
    }

    /// The spec of the first of `names` that the table has.
    pub(super) fn lookup(&self, names: &[Vec<u8>]) -> Option<Spec> {
        let line = names.iter().find_map(|name| self.0.get(name))?;
        if !line.applied.replace(true) {
            records::send(&Record::SpecApplied(line.index));
        }
        Some(line.spec)
    }
}
