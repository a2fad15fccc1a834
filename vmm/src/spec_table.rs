//! Loading a spec table.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use redline_abi::spec::{Class, Entry, Spec};
use redline_specs::{DEFAULT_TABLE, MAX_TABLE_SIZE};

use crate::failure::{Context, Result, fail, print, printable, say, shown};

/// A file is taken for some other kind if so many of its lines are wrong, and those are most.
const HOPELESS: usize = 20;

/// A table without errors.
pub struct SpecTable {
    pub text: Vec<u8>,
    pub entries: Vec<Entry>,
}

impl SpecTable {
    /// Reads the table at `path`, or else the built-in one.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else {
            return Self::parse("the built-in spec.tab", DEFAULT_TABLE.into());
        };
        // One byte too many is enough for the parser to refuse an endless file.
        let limit = MAX_TABLE_SIZE as u64 + 1;
        let mut text = Vec::new();
        File::open(path)
            .and_then(|file| file.take(limit).read_to_end(&mut text))
            .cannot_so(
                format_args!("read the spec table {}", path.display()),
                "check the path, or get a table with `redline-vmm export DIR`",
            )?;
        Self::parse(&path.to_string_lossy(), text)
    }

    fn parse(name: &str, text: Vec<u8>) -> Result<Self> {
        let errors = match redline_specs::parse(&text) {
            Ok(entries) => return Ok(Self { text, entries }),
            Err(errors) => errors,
        };
        let located = errors.iter().map(|error| match error.line {
            Some(line) => format!("\n{name}:{line}: {error}"),
            None => format!("\n{name}: {error}"),
        });
        let lines: BTreeSet<_> = errors.iter().filter_map(|error| error.line).collect();
        let is_hopeless =
            lines.len() >= HOPELESS && 2 * lines.len() > lines.last().map_or(0, |&last| last);
        if is_hopeless {
            let first: String = located.take(3).collect();
            fail!(
                "this does not look like a spec table, since at least {} of its lines are wrong; check the path. The first errors:{first}",
                lines.len()
            );
        }
        let list: String = located.collect();
        fail!("the spec table cannot be used:{list}")
    }
}

/// The `spec check` subcommand.
pub fn check(path: &Path) -> Result<()> {
    let entries = SpecTable::load(Some(path))?.entries;
    let count = entries.len();
    if count == 0 {
        say(format_args!(
            "{}: it has no line, so every program will be best-effort",
            shown(path)
        ));
    }
    let is_refused = |entry: &&Entry| {
        let Spec {
            class,
            budget,
            period,
            ..
        } = entry.spec;
        class == Class::Interactive && budget.0 * 10 >= period.0 * 9
    };
    for entry in entries.iter().filter(is_refused).take(HOPELESS) {
        say(format_args!(
            "{}: {} asks for 90% of a CPU or more, which is always refused; lower its C",
            shown(path),
            printable(entry.path.as_bytes())
        ));
    }
    let plural = if count == 1 { "" } else { "s" };
    print(format_args!(
        "{}: {count} spec{plural}, no errors",
        path.display()
    ))
}
