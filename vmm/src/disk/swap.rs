//! The file behind the guest's swap.

use std::fs::File;

use super::nameless_file;
use crate::failure::{Context, Result};

pub const NAME: &str = "the swap file";
pub const REMEDY: &str =
    "give a smaller --swap, set TMPDIR to a folder with more room, or check ulimit -f";

/// A sparse, nameless file of `size` bytes.
pub fn create(size: u64) -> Result<File> {
    let file = nameless_file("redline-swap").and_then(|file| file.set_len(size).map(|()| file));
    file.cannot_so(format_args!("make {NAME}"), REMEDY)
}
