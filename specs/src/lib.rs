//! The spec.tab parser and the shipped table.
//!
//! ```
//! let table = redline_specs::parse(b"/usr/bin/mplayer:Iact:5:30:IR:-:-").unwrap();
//! assert_eq!(table[0].path, "/usr/bin/mplayer");
//! assert_eq!(table[0].spec.budget.0, 5_000_000);
//! ```

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod error;
mod field;
mod line;
mod text;

use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;

use redline_abi::spec::Entry;

pub use crate::error::Error;
use crate::error::Problem;

/// The size in bytes of the largest table that [`parse`] reads.
pub const MAX_TABLE_SIZE: usize = 4 << 20;

/// The built-in table.
pub const DEFAULT_TABLE: &str = include_str!("../spec.tab");

/// A file with this many errors is some other kind of file, and more would help no one.
const MAX_ERRORS: usize = 200;

/// Reads a table. The entries are in the order of the file, with repeated lines left out.
///
/// # Errors
///
/// Everything that is wrong with the table, in the order of the file.
pub fn parse(bytes: &[u8]) -> Result<Vec<Entry>, Vec<Error>> {
    let text = text::decode(bytes).map_err(|problem| vec![Error::in_file(problem)])?;
    let mut entries = Vec::new();
    let mut seen = BTreeMap::new();
    let mut errors = Vec::new();
    for (number, line) in (1..).zip(text::lines(&text)) {
        if errors.len() >= MAX_ERRORS {
            errors.push(Error::in_file(Problem::TooManyErrors { line: number }));
            break;
        }
        let mut report = |problem| errors.push(Error::on_line(number, problem));
        let Some(entry) = line::parse(line, &mut report) else {
            continue;
        };
        match seen.get(&entry.path) {
            None => {
                seen.insert(entry.path.clone(), (number, entry.spec));
                entries.push(entry);
            }
            Some(&(_, spec)) if spec == entry.spec => {}
            Some(&(first, _)) => report(Problem::Conflict {
                path: entry.path.as_str().into(),
                first,
            }),
        }
    }
    if errors.is_empty() {
        Ok(entries)
    } else {
        Err(errors)
    }
}
