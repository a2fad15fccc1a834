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

pub struct SpecTable {
    lines: BTreeMap<Vec<u8>, Line>,
    /// What the first process has whichever program it runs, so that it outlasts a wrapper script.
    first: Option<Spec>,
}

impl SpecTable {
    pub fn new(entries: Vec<Entry>, first: Option<Spec>) -> Self {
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
        let lines = (0..).zip(entries).map(line).collect();
        Self { lines, first }
    }

    /// The spec of the first of `names` that the table has.
    pub(super) fn lookup(&self, names: &[Vec<u8>], is_first_process: bool) -> Option<Spec> {
        if is_first_process && self.first.is_some() {
            return self.first;
        }
        let line = names.iter().find_map(|name| self.lines.get(name))?;
        if !line.applied.replace(true) {
            records::send(&Record::SpecApplied(line.index));
        }
        Some(line.spec)
    }
}
