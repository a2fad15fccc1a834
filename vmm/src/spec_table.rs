//! Loading a spec table.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use redline_abi::spec::Entry;
use redline_specs::{DEFAULT_TABLE, MAX_TABLE_SIZE};

use crate::failure::{Context, Result, fail, print};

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
        let list: String = located.collect();
        fail!("the spec table cannot be used:{list}")
    }
}

/// The `spec check` subcommand.
pub fn check(path: &Path) -> Result<()> {
    let count = SpecTable::load(Some(path))?.entries.len();
    let plural = if count == 1 { "" } else { "s" };
    print(format_args!(
        "{}: {count} spec{plural}, no errors",
        path.display()
    ))
}
