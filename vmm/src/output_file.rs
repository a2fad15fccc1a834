//! A file that is opened before the run, so that a bad path fails at once, and written after it.

use std::fs::{self, File, Metadata};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{OFlags, fcntl_setfl};

use crate::failure::{Context, Result};

pub struct OutputFile {
    path: PathBuf,
    file: File,
    /// The file was made for this run, and has nothing in it yet.
    placeholder: bool,
}

impl OutputFile {
    /// An existing file keeps its contents until [`write`](Self::write).
    pub fn open(path: &Path) -> Result<Self> {
        let placeholder = path.symlink_metadata().is_err();
        let opened = File::options().append(true).create(true).open(path);
        let file = opened.cannot_so(
            format_args!("write {}", path.display()),
            "name a file in a folder that exists and that you may write to",
        )?;
        Ok(Self {
            path: path.into(),
            file,
            placeholder,
        })
    }

    /// Empties it, for a writer that goes back and forth in it during the run.
    pub fn take(mut self) -> Result<(PathBuf, File)> {
        let empty = || {
            fcntl_setfl(&self.file, OFlags::empty())?;
            self.file.set_len(0)?;
            self.file.try_clone()
        };
        let file = empty().cannot_so(
            format_args!("write {}", self.path.display()),
            "name a regular file",
        )?;
        self.placeholder = false;
        Ok((self.path.clone(), file))
    }

    pub fn write(mut self, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        let replace = || {
            if self.file.metadata()?.is_file() {
                self.file.set_len(0)?;
            }
            let mut writer = BufWriter::new(&self.file);
            fill(&mut writer)?;
            writer.flush()
        };
        replace().cannot(format_args!("write {}", self.path.display()))?;
        self.placeholder = false;
        Ok(())
    }
}

impl Drop for OutputFile {
    fn drop(&mut self) {
        // A guest that shares its folder can have made the path lead elsewhere.
        let identity = |file: io::Result<Metadata>| file.map(|it| (it.dev(), it.ino())).ok();
        if self.placeholder
            && identity(self.path.symlink_metadata()) == identity(self.file.metadata())
        {
            // At worst an empty file stays behind.
            let _ = fs::remove_file(&self.path);
        }
    }
}
