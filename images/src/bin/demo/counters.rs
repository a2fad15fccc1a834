//! The kernel's files of `name: value` lines.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

pub struct Counters(String);

impl Counters {
    /// The file as it is now, with one system call.
    pub fn read(file: &File) -> Result<Self> {
        let mut bytes = [0; 2048];
        let count = file.read_at(&mut bytes, 0)?;
        Ok(Self(String::from_utf8_lossy(&bytes[..count]).into()))
    }

    pub fn text(&self, name: &str) -> Result<&str> {
        let mut lines = self.0.lines();
        let value = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        value.with_context(|| format!("the kernel does not give {name}"))
    }

    pub fn number(&self, name: &str) -> Result<f64> {
        Ok(self.text(name)?.parse()?)
    }
}
