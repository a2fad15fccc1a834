//! What the cases that change files have in common.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use libc::*;

use crate::support::*;

/// Makes a new folder, and moves into it.
pub fn enter(name: &str) {
    sys!(SYS_umask, 0o022).unwrap();
    fs::create_dir(name).unwrap();
    std::env::set_current_dir(name).unwrap();
}

pub fn create(path: &str, flags: i32, mode: u32) -> Result<i32, Errno> {
    let path = format!("{path}\0");
    sys!(SYS_openat, AT_FDCWD, path.as_ptr(), flags | O_CREAT, mode).map(|fd| fd as i32)
}

/// A new file that is open for reading and writing, at the end of `bytes`.
pub fn file_with(path: &str, bytes: &[u8]) -> i32 {
    let fd = create(path, O_RDWR | O_EXCL, 0o666).unwrap();
    assert_eq!(put(fd, bytes), Ok(bytes.len()));
    fd
}

pub fn put_at(fd: i32, bytes: &[u8], offset: i64) -> Outcome {
    sys!(SYS_pwrite64, fd, bytes.as_ptr(), bytes.len(), offset)
}

/// Reads once, and returns the bytes as [`runs`] gives them.
pub fn get_at(fd: i32, limit: usize, offset: i64) -> Result<String, Errno> {
    let mut bytes = vec![0u8; limit];
    let count = sys!(SYS_pread64, fd, bytes.as_mut_ptr(), limit, offset)?;
    Ok(runs(&bytes[..count]))
}

/// Bytes as text, with each long run of one byte as that and a count.
pub fn runs(bytes: &[u8]) -> String {
    let run = |run: &[u8]| match run.len() {
        ..4 => run.escape_ascii().to_string(),
        len => format!("[{}*{len}]", run[0].escape_ascii()),
    };
    bytes.chunk_by(|a, b| a == b).map(run).collect()
}

pub fn contents(path: &str) -> Result<String, std::io::ErrorKind> {
    fs::read(path)
        .map(|bytes| runs(&bytes))
        .map_err(|error| error.kind())
}

pub fn byte_at(file: &File, offset: u64) -> u8 {
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    byte[0]
}

/// The mode, and for all but a folder the size and links, on which all file systems agree.
pub fn describe(path: &str) -> Result<String, std::io::ErrorKind> {
    let data = fs::symlink_metadata(path).map_err(|error| error.kind())?;
    Ok(match data.is_dir() {
        true => format!("{:o}", data.mode()),
        false => format!(
            "{:o}, {} bytes, {} links",
            data.mode(),
            data.len(),
            data.nlink()
        ),
    })
}

pub fn listing(path: &str) -> Vec<String> {
    let name = |entry: std::io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string();
    let mut names: Vec<_> = fs::read_dir(path)
        .unwrap()
        .map(|e| name(e).unwrap())
        .collect();
    names.sort();
    names
}
