//! Finding the first program, in the guest or else on the host.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{Found, Root, as_path};
use crate::failure::{Context, Failure, Result, printable, status};

const EXECUTABLE: u16 = 0o111;
/// How much of a script Linux looks at, and through how many interpreters it goes.
const HEAD_SIZE: u64 = 256;
const MAX_INTERPRETERS: usize = 5;

impl Root {
    /// Returns the guest path of the program called `name`. Adds it, its `#!` interpreter and
    /// their libraries from the host if the guest lacks them.
    pub fn provide_program(
        &mut self,
        name: &OsStr,
        workdir: &Path,
        search_path: &OsStr,
    ) -> Result<PathBuf> {
        let program = self.locate(name, workdir, search_path)?;
        let mut subject = name.display().to_string();
        let mut file = workdir.join(&program);
        for _ in 0..MAX_INTERPRETERS {
            let Some(interpreter) = self.inspect(&file, &subject)? else {
                break;
            };
            let shown = printable(interpreter.as_os_str().as_bytes());
            subject = format!("{shown}, the interpreter of {}", name.display());
            file = workdir.join(&interpreter);
            if self.find(&file).is_none() {
                if interpreter.as_os_str().as_bytes().ends_with(b"\r") {
                    let cause = "its #! line ends in a carriage return; save it with LF line ends";
                    return Err(cannot_run(&name.display().to_string(), cause));
                }
                if !interpreter.is_absolute() || !interpreter.is_file() {
                    return Err(not_found(&subject));
                }
                self.add_in_place(&interpreter)?;
            }
        }
        match self.link(&file)?.first() {
            Some(missing) => {
                Err(cannot_run(&subject, &missing.explain()).with_status(status::NOT_FOUND))
            }
            None => Ok(program),
        }
    }

    fn locate(&mut self, name: &OsStr, workdir: &Path, search_path: &OsStr) -> Result<PathBuf> {
        let (in_guest, on_host);
        if name.as_bytes().contains(&b'/') {
            in_guest = self.find(&workdir.join(name)).map(|_| name.into());
            on_host = Path::new(name).exists().then(|| name.into());
        } else {
            in_guest = search(name, search_path, |path| {
                match self.find(&workdir.join(path))? {
                    Found::File { permissions, .. } => Some(permissions),
                    _ => None,
                }
            });
            on_host = search(name, &env::var_os("PATH").unwrap_or_default(), |path| {
                let metadata = path.metadata().ok()?;
                metadata.is_file().then_some(metadata.mode() as u16)
            });
        }
        let name = name.display().to_string();
        match (in_guest, on_host) {
            (Some(path), _) => Ok(path),
            (None, Some(path)) if path.is_file() => self.add_in_place(&path),
            (None, Some(_)) => Err(cannot_run(&name, "it is not a file; name a program")),
            (None, None) if !name.contains('/') && Path::new(&name).is_file() => {
                let cause =
                    format!("not found in PATH; for the file in this folder, write ./{name}");
                Err(cannot_run(&name, &cause).with_status(status::NOT_FOUND))
            }
            (None, None) => Err(not_found(&name)),
        }
    }

    /// Refuses a file that plainly cannot run, and returns the interpreter of a script.
    fn inspect(&self, path: &Path, subject: &str) -> Result<Option<PathBuf>> {
        let found = self.find(path).ok_or_else(|| not_found(subject))?;
        let Found::File { permissions, host } = found else {
            return Err(cannot_run(subject, "it is a folder; name a program"));
        };
        if permissions & EXECUTABLE == 0 {
            let cause = "it has no execute permission; give it that with chmod +x";
            return Err(cannot_run(subject, cause));
        }
        let Some(host) = host else {
            return Ok(None);
        };
        let mut head = Vec::new();
        File::open(host)
            .and_then(|file| file.take(HEAD_SIZE).read_to_end(&mut head))
            .cannot_so(format_args!("read {subject}"), "check its permissions")
            .map_err(|failure| failure.with_status(status::CANNOT_RUN))?;
        if let Some(line) = head.strip_prefix(b"#!") {
            let line = line.split(|&byte| byte == b'\n').next().unwrap_or_default();
            let mut words = line.split(|byte| b" \t".contains(byte));
            return Ok(words
                .find(|word| !word.is_empty())
                .map(|word| as_path(word).into()));
        }
        Ok(None)
    }
}

/// As a shell does: the first executable file, or else the first file.
fn search(
    name: &OsStr,
    folders: &OsStr,
    permissions: impl Fn(&Path) -> Option<u16>,
) -> Option<PathBuf> {
    let candidates = env::split_paths(folders).map(|folder| folder.join(name));
    let files = candidates.filter_map(|path| Some((permissions(&path)?, path)));
    let best = files.min_by_key(|(permissions, _)| permissions & EXECUTABLE == 0);
    best.map(|(_, path)| path)
}

fn cannot_run(subject: &str, cause: &str) -> Failure {
    Failure::new(format!("cannot run {subject}: {cause}")).with_status(status::CANNOT_RUN)
}

fn not_found(subject: &str) -> Failure {
    let cause = "not found in the guest or on the host; check the name, or put it there with --add";
    cannot_run(subject, cause).with_status(status::NOT_FOUND)
}
