//! The description of the terminal, without which full-screen programs cannot draw.

use std::env;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Root, as_path};
use crate::failure::Result;

/// Every ncurses looks in the last of these.
const FOLDERS: [&str; 3] = ["/etc/terminfo", "/lib/terminfo", "/usr/share/terminfo"];

impl Root {
    /// Adds the host's entry for this `TERM`, if the host has one and the guest has none.
    pub fn add_terminfo(&mut self, term: &OsStr) -> Result<()> {
        let name = term.as_bytes();
        if name.is_empty() || name.contains(&b'/') {
            return Ok(());
        }
        let entry = as_path(&name[..1]).join(term);
        let standard = FOLDERS.map(|folder| Path::new(folder).join(&entry));
        if standard.iter().any(|path| self.find(path).is_some()) {
            return Ok(());
        }
        let own = [
            env::var_os("TERMINFO").map(PathBuf::from),
            env::home_dir().map(|home| home.join(".terminfo")),
        ];
        let own = own.into_iter().flatten().map(|folder| folder.join(&entry));
        let [.., guest] = &standard;
        match own.chain(standard.clone()).find(|path| path.is_file()) {
            Some(host) => self.add_at(&host, guest),
            None => Ok(()),
        }
    }
}
