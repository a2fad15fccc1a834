//! Where the dynamic loaders of glibc and musl look for libraries.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

pub const GLIBC: &str = "libc.so.6";
/// glibc opens this by itself, for `pthread_exit`, `pthread_cancel` and `backtrace`.
pub const UNWINDER: &str = "libgcc_s.so.1";
/// Ends a loop of `include` lines.
const MAX_INCLUDE_DEPTH: usize = 8;

#[derive(Clone, Copy)]
pub enum Loader {
    Glibc,
    Musl,
}

impl Loader {
    /// A library names no loader, and is taken for glibc's.
    pub fn of(interpreter: Option<&Path>) -> Self {
        match interpreter.and_then(Path::file_name) {
            Some(name) if name.as_bytes().starts_with(b"ld-musl") => Self::Musl,
            _ => Self::Glibc,
        }
    }

    /// Whether the loader is itself the library of this name.
    pub fn provides(self, name: &[u8]) -> bool {
        const PARTS: [&str; 7] = ["c", "pthread", "rt", "m", "dl", "util", "xnet"];
        let is_part = |part| name.starts_with(format!("lib{part}.").as_bytes());
        matches!(self, Self::Musl) && PARTS.into_iter().any(is_part)
    }

    /// Where it looks with no cache and no configuration.
    pub fn standard_folders(self) -> &'static [&'static str] {
        static USES_LIB64: LazyLock<bool> = LazyLock::new(|| {
            let libc = Path::new("/usr/lib64").join(GLIBC).canonicalize();
            libc.is_ok_and(|path| path.starts_with("/usr/lib64"))
        });
        match self {
            Self::Musl => &["/lib", "/usr/local/lib", "/usr/lib"],
            Self::Glibc if *USES_LIB64 => &["/lib64", "/usr/lib64"],
            Self::Glibc => &[
                "/lib/x86_64-linux-gnu",
                "/usr/lib/x86_64-linux-gnu",
                "/lib",
                "/usr/lib",
            ],
        }
    }

    pub fn folder_for_links(self) -> &'static Path {
        Path::new(self.standard_folders().last().expect("no list is empty"))
    }

    /// Where it looks on the host.
    pub fn host_folders(self) -> &'static [PathBuf] {
        static FOR_GLIBC: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
            Loader::Glibc.after(configured(Path::new("/etc/ld.so.conf"), MAX_INCLUDE_DEPTH))
        });
        static FOR_MUSL: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
            let text = fs::read_to_string("/etc/ld-musl-x86_64.path").unwrap_or_default();
            let folders = text.split([':', '\n']).filter(|line| line.starts_with('/'));
            Loader::Musl.after(folders.map(PathBuf::from).collect())
        });
        match self {
            Self::Glibc => &FOR_GLIBC,
            Self::Musl => &FOR_MUSL,
        }
    }

    fn after(self, mut configured: Vec<PathBuf>) -> Vec<PathBuf> {
        configured.extend(self.standard_folders().iter().map(PathBuf::from));
        configured
    }
}

/// The folders that an `ld.so.conf` lists.
fn configured(file: &Path, depth: usize) -> Vec<PathBuf> {
    let mut folders = Vec::new();
    for line in fs::read_to_string(file).unwrap_or_default().lines() {
        let line = line.split('#').next().unwrap_or_default().trim();
        match line.strip_prefix("include") {
            Some(patterns) if depth > 0 => {
                let patterns = patterns
                    .split_whitespace()
                    .map(|pattern| file.with_file_name("").join(pattern));
                let files = patterns.filter_map(|pattern| glob::glob(pattern.to_str()?).ok());
                folders.extend(
                    files
                        .flatten()
                        .flatten()
                        .flat_map(|file| configured(&file, depth - 1)),
                );
            }
            None if line.starts_with('/') => folders.push(line.into()),
            _ => {}
        }
    }
    folders
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_configuration_has_comments_and_includes() {
        let dir = tempfile::tempdir().unwrap();
        let top = dir.path().join("top");
        fs::write(&top, "/a # first\ninclude *.conf\n#/no\n /d\n").unwrap();
        fs::write(dir.path().join("2.conf"), "/c\n").unwrap();
        fs::write(dir.path().join("1.conf"), "/b\ninclude top\n").unwrap();
        assert_eq!(configured(&top, 1), ["/a", "/b", "/c", "/d"].map(Path::new));
    }
}
