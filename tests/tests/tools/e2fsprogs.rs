//! e2fsprogs as a second opinion on an image.

use std::env;
use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use redline_tests::{Finished, run};

pub fn tool(name: &str, arguments: &[&str], image: impl AsRef<OsStr>) -> Finished {
    let search_path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default());
    let mut command = Command::new(name);
    run(
        command
            .env("PATH", search_path)
            .env("LC_ALL", "C")
            .args(arguments)
            .arg(image),
        b"",
    )
}

/// Asserts that `e2fsck` says nothing but its progress, and lines that hold one of `allowed`.
#[track_caller]
pub fn assert_fsck(image: &Path, answer: &str, allowed: &[&str]) {
    let finished = tool("e2fsck", &["-f", answer], image);
    let is_routine = |line: &str| {
        line.is_empty()
            || line.starts_with("Pass ")
            || (allowed.iter().chain(&["non-contiguous"])).any(|words| line.contains(words))
    };
    let routine = finished.text().lines().all(is_routine);
    assert!(
        routine && finished.status <= i32::from(!allowed.is_empty()),
        "{finished}"
    );
}

/// It needs no repair, and no replay.
#[track_caller]
pub fn assert_clean(image: &Path) {
    assert_fsck(image, "-n", &[]);
}

pub fn debugfs(image: &Path, request: &str) -> Finished {
    tool("debugfs", &["-w", "-R", request], image).expect(0)
}
