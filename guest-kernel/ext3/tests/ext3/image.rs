//! Image files, and e2fsprogs.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Output};

use tempfile::{NamedTempFile, TempDir};

pub struct Image(NamedTempFile);

impl Image {
    pub fn empty(size: u64) -> Self {
        let image = Self(NamedTempFile::new().unwrap());
        image.file().set_len(size).unwrap();
        image
    }

    pub fn formatted(options: &str, size: u64) -> Self {
        Self::from_folder(options, size, TempDir::new().unwrap().path())
    }

    pub fn from_folder(options: &str, size: u64, folder: &Path) -> Self {
        let image = Self::empty(size);
        let mut arguments = vec!["-qFt", "ext3", "-d", folder.to_str().unwrap()];
        arguments.extend(options.split(' '));
        let made = image.tool("mke2fs", &arguments);
        assert!(made.status.success(), "{made:?}");
        image
    }

    pub fn file(&self) -> &File {
        self.0.as_file()
    }

    pub fn bytes(&self) -> Vec<u8> {
        fs::read(self.0.path()).unwrap()
    }

    pub fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.file().read_exact_at(&mut bytes, offset).unwrap();
        bytes
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) {
        self.file().write_all_at(bytes, offset).unwrap();
    }

    pub fn copy(&self) -> Self {
        let copy = Self::empty(0);
        fs::copy(self.0.path(), copy.0.path()).unwrap();
        copy
    }

    pub fn tool(&self, tool: &str, arguments: &[&str]) -> Output {
        Command::new(tool)
            .env("PATH", "/usr/sbin:/sbin:/usr/bin:/bin")
            .env("LC_ALL", "C")
            .args(arguments)
            .arg(self.0.path())
            .output()
            .expect("e2fsprogs is installed")
    }

    /// Runs commands, one to a line, and returns what they print.
    pub fn debugfs(&self, commands: &str) -> String {
        let script = NamedTempFile::new().unwrap();
        fs::write(&script, commands).unwrap();
        let output = self.tool("debugfs", &["-wf", script.path().to_str().unwrap()]);
        String::from_utf8_lossy(&output.stdout).into()
    }

    #[track_caller]
    pub fn assert_clean(&self) {
        let checked = self.tool("e2fsck", &["-fn"]);
        let said = String::from_utf8_lossy(&checked.stdout);
        let quiet = !said.contains('?') && !said.contains("journal recovery");
        assert!(checked.status.success() && quiet, "{said}");
    }

    /// Lets `e2fsck` replay the journal and clear orphans, and asserts that it asks nothing.
    #[track_caller]
    pub fn recover(&self) {
        let checked = self.tool("e2fsck", &["-fy"]);
        let said = String::from_utf8_lossy(&checked.stdout);
        let recovered = matches!(checked.status.code(), Some(0 | 1));
        assert!(recovered && !said.contains('?'), "{said}");
    }
}

/// The number that follows a label in what a tool said.
pub fn number_after(text: &str, label: &str) -> u64 {
    let (_, rest) = text.split_once(label).unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
}
