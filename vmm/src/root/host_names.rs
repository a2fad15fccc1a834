//! The guest's `/etc/hosts` and `/etc/resolv.conf`.
//!
//! The monitor's part of each lies between two marks, and is renewed at every start. What users
//! have written in the image's files stays.

use std::path::Path;

use super::{Found, Root, builtin_file};
use crate::failure::Result;

const BEGIN: &str = "# redline-vmm renews the lines from here\n";
const END: &str = "# to here at every start.\n";
const OWN_NAMES: &str = "127.0.0.1\tlocalhost\n::1\tlocalhost\n127.0.1.1\tredline\n";
const LONGEST: u64 = 64 << 20;

/// What stands before and after the monitor's part, if there is one.
fn around(text: &str) -> Option<(&str, &str)> {
    let (before, rest) = text.split_once(BEGIN)?;
    Some((before, rest.split_once(END)?.1))
}

fn renewed(old: &str, part: &str) -> String {
    let (before, after) = around(old).unwrap_or(("", old));
    format!("{before}{BEGIN}{}\n{END}{after}", part.trim_end())
}

impl Root {
    /// `resolver_settings` are the host's, if the guest may use its network.
    pub fn provide_host_names(&mut self, resolver_settings: Option<&str>) -> Result<()> {
        let is_like_host = self.is_over_host() || resolver_settings.is_some();
        let hosts = is_like_host.then(|| std::fs::read("/etc/hosts").ok());
        let hosts = String::from_utf8_lossy(&hosts.flatten().unwrap_or_default()).into_owned();
        let insists = is_like_host || self.lower().is_some();
        self.renew(
            "/etc/hosts",
            &format!("{OWN_NAMES}{hosts}"),
            insists,
            !self.is_over_host(),
        )?;
        resolver_settings.map_or(Ok(()), |part| {
            self.renew("/etc/resolv.conf", part, true, false)
        })
    }

    /// Unless it `insists`, a file with no part of the monitor's is left alone.
    fn renew(&mut self, name: &str, part: &str, insists: bool, keeps_lower: bool) -> Result<()> {
        let Some(path) = self.resolve(Path::new(name)) else {
            return Ok(());
        };
        let found = self.at(&path);
        let has_folder = path.ancestors().skip(1).find_map(|above| self.at(above));
        let can_be_made = matches!(found, None | Some(Found::File { .. }))
            && matches!(has_folder, Some(Found::Folder))
            && self.in_share(&path).is_none()
            && !super::OVERLAID.iter().any(|own| path.starts_with(own));
        let old = match self.in_lower(&path).is_some() && !keeps_lower {
            true => Ok(Vec::new()),
            false => self.read(&path, LONGEST),
        };
        let old = old.ok().and_then(|bytes| String::from_utf8(bytes).ok());
        let is_ours = |old: &String| insists || found.is_none() || around(old).is_some();
        match old.filter(|old| can_be_made && is_ours(old)) {
            Some(old) => {
                let bytes = renewed(&old, part).into_bytes();
                self.insert(&path, builtin_file(0o644, bytes.into(), self.top.mtime))
            }
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_monitors_part_is_renewed() {
        let first = renewed("mine\n", "old");
        assert_eq!(first, format!("{BEGIN}old\n{END}mine\n"));
        assert_eq!(
            renewed(&format!("above\n{first}"), "new\n"),
            format!("above\n{BEGIN}new\n{END}mine\n")
        );
    }
}
