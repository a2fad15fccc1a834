//! The spec table, in which every `exec` looks (§3).

use redline_abi::control::Record;
use redline_abi::spec::{Entry, Spec};

use crate::prelude::*;
use crate::records;

struct Line {
    entry: Entry,
    applied: Cell<bool>,
}

/// A file on the way to a program: a script, or the program itself.
pub(super) struct Step {
    /// Its path as the caller wrote it, made absolute, and without links.
    pub given: Vec<u8>,
    pub absolute: Vec<u8>,
    pub real: Vec<u8>,
}

/// The line of a script, which holds while the process executes programs that are given that script.
/// That is how one such as `env` passes it on to the real interpreter.
pub struct ScriptLine {
    given: Vec<u8>,
    line: usize,
}

pub struct SpecTable {
    lines: Vec<Line>,
    by_path: BTreeMap<Vec<u8>, usize>,
    /// The lines whose paths go through links, by where they lead.
    by_target: BTreeMap<Vec<u8>, Vec<usize>>,
    /// What the first process has whichever program it runs, so that it outlasts a wrapper script.
    first: Option<Spec>,
}

fn last_name(path: &[u8]) -> Option<&[u8]> {
    path.rsplit(|&byte| byte == b'/').next()
}

impl SpecTable {
    pub fn new(entries: Vec<Entry>, targets: Vec<(u32, Vec<u8>)>, first: Option<Spec>) -> Self {
        let by_path = entries
            .iter()
            .map(|it| it.path.clone().into_bytes())
            .zip(0..)
            .collect();
        let mut by_target = BTreeMap::<_, Vec<_>>::new();
        for (line, target) in targets {
            by_target.entry(target).or_default().push(line as usize);
        }
        let line = |entry| Line {
            entry,
            applied: Cell::new(false),
        };
        Self {
            lines: entries.into_iter().map(line).collect(),
            by_path,
            by_target,
            first,
        }
    }

    /// A program can behave by the name that it is called by, so a line for one link to it is not
    /// for a link with another name.
    fn line_of(&self, step: &Step) -> Option<usize> {
        let exact = [&step.absolute, &step.real]
            .into_iter()
            .find_map(|path| self.by_path.get(path));
        let is_called = |path: &[u8]| last_name(path) == last_name(&step.absolute);
        let linked = || self.by_target.get(&step.real).into_iter().flatten();
        let namesake = || linked().find(|&&line| is_called(self.lines[line].entry.path.as_bytes()));
        let any = || linked().next().filter(|_| is_called(&step.real));
        exact.or_else(namesake).or_else(any).copied()
    }

    /// The spec for an `exec` that leads through `steps`, and the name that the user knows it by.
    pub(super) fn lookup<'a>(
        &'a self,
        steps: &'a [Step],
        arguments: &[Vec<u8>],
        script: &Cell<Option<ScriptLine>>,
        is_first_process: bool,
    ) -> (&'a [u8], Option<Spec>) {
        if is_first_process && self.first.is_some() {
            return (&steps[0].absolute, self.first);
        }
        let passed_on = script
            .take()
            .filter(|it| arguments.iter().skip(1).any(|word| *word == it.given));
        let (line, kept) = match passed_on {
            Some(kept) => (kept.line, Some(kept)),
            None => {
                let listed = |(index, step)| Some((index, self.line_of(step)?));
                let Some((index, line)) = steps.iter().enumerate().find_map(listed) else {
                    return (&steps[0].absolute, None);
                };
                let given = steps[index].given.clone();
                (
                    line,
                    (index + 1 < steps.len()).then_some(ScriptLine { given, line }),
                )
            }
        };
        script.set(kept);
        if !self.lines[line].applied.replace(true) {
            records::send(&Record::SpecApplied(line as u32));
        }
        let entry = &self.lines[line].entry;
        (entry.path.as_bytes(), Some(entry.spec))
    }
}
