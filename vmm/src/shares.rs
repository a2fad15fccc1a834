//! `--share`, `--root` and `--host`: which folders of the host's the guest sees, and where.

use std::env;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use redline_abi::boot::{self, User};
use redline_abi::layout::PAGE_SIZE;
use redline_devices::Device;
use redline_devices::fs::{FileServer, Ids, Share};
use rustix::process::{getegid, geteuid};

use crate::cli::RunOptions;
use crate::failure::{Context, Result, fail, say, shown};
use crate::root::{Lower, OWN_FOLDERS, Root, absolute};
use crate::{descriptors, sandbox};

const MOST_SHARES: usize = 64;

/// A folder that is to be mounted.
#[derive(Debug, PartialEq)]
struct Mount {
    host: PathBuf,
    guest: PathBuf,
    writable: bool,
}

impl Mount {
    /// Reads `HOST[:GUEST][:ro]`. A host path may hold colons, so one that exists is taken whole.
    fn parse(argument: &OsStr) -> Result<Self> {
        let as_path = |bytes| Path::new(OsStr::from_bytes(bytes));
        let whole = argument.as_bytes();
        let (paths, writable) = match whole.strip_suffix(b":ro") {
            Some(paths) if !as_path(whole).exists() => (paths, false),
            _ => (whole, true),
        };
        let colon = paths.windows(2).rposition(|pair| pair == b":/");
        let (host, guest) = match colon.filter(|_| !as_path(paths).exists()) {
            Some(colon) => (as_path(&paths[..colon]), Some(as_path(&paths[colon + 1..]))),
            None => (as_path(paths), None),
        };
        let action = format!("share {}", shown(host));
        let remedy = match guest.is_none() && paths.contains(&b':') {
            true => "write HOST[:GUEST][:ro], where GUEST starts with /",
            false => "check the path",
        };
        let real = host.canonicalize().cannot_so(&action, remedy)?;
        if !real.is_dir() {
            fail!(
                "cannot {action}: it is not a folder; share its folder, or copy it in with --add"
            );
        }
        Ok(Self {
            guest: guest
                .map_or_else(|| absolute(host), |it| Ok(it.into()))
                .cannot(&action)?,
            host: real,
            writable,
        })
    }
}

/// The caller's user and group, unless that is root, who can have files of any owner.
fn unprivileged_caller() -> Option<Ids> {
    (!geteuid().is_root()).then(|| [geteuid().as_raw(), getegid().as_raw()])
}

/// The current folder, which `--host` makes the working folder.
pub fn current_folder() -> Result<PathBuf> {
    env::current_dir().cannot_so("find the current folder", "change to one that exists")
}

/// The folder that `--root` or `--host` lays the guest's disk over.
pub fn lower(options: &RunOptions) -> Result<Option<Lower>> {
    let Some(path) = options
        .root
        .as_deref()
        .or(options.host.then_some(Path::new("/")))
    else {
        return Ok(None);
    };
    let action = format!("use {} as the root", shown(path));
    let real = path.canonicalize().cannot_so(&action, "check the path")?;
    if !real.is_dir() {
        fail!("cannot {action}: it is not a folder; unpack it first, or give an image to --disk");
    }
    // A tree that a user has unpacked is all theirs, and was meant to be root's.
    let unpacker = unprivileged_caller().filter(|_| real != Path::new("/"));
    Ok(Some(Lower {
        path: real,
        unpacker,
    }))
}

/// The host's folders, in the order of their numbers on the device.
#[derive(Default)]
pub struct Shares {
    lower: Option<Lower>,
    /// Their paths in the guest have no links.
    mounts: Vec<Mount>,
}

impl Shares {
    /// Gives each a place in `root`.
    pub fn place(options: &RunOptions, root: &mut Root) -> Result<Self> {
        if options.share.len() > MOST_SHARES {
            fail!("there can be {MOST_SHARES} shares at most; share a folder that holds several");
        }
        let parsed = options.share.iter().map(|argument| Mount::parse(argument));
        let mut wanted: Vec<_> = parsed.collect::<Result<_>>()?;
        if options.host {
            let here = current_folder()?;
            // The guest has the host's links, and `$PWD` may lead through one.
            for mount in &mut wanted {
                if mount.guest.canonicalize().is_ok_and(|real| real == here) {
                    mount.guest.clone_from(&here);
                }
            }
            if here == Path::new("/") {
                say("the current folder is /, which is not shared, so no change reaches the host");
            } else if wanted.iter().all(|mount| mount.guest != here) {
                wanted.push(Mount {
                    host: here.clone(),
                    guest: here,
                    writable: true,
                });
            }
        }
        wanted.sort_by(|a, b| a.guest.cmp(&b.guest));
        wanted.dedup();
        for mount in &mut wanted {
            mount.guest = root.share(&mount.host, &mount.guest)?;
        }
        wanted.sort_by(|a, b| a.guest.cmp(&b.guest));
        Ok(Self {
            lower: root.lower().cloned(),
            mounts: wanted,
        })
    }

    /// What the kernel is told.
    pub fn places(&self) -> Vec<boot::Share> {
        let mount = |mount: &Mount| boot::Share::Mount {
            point: mount.guest.clone().into_os_string().into_vec(),
            writable: mount.writable,
        };
        let root = self.lower.iter().map(|_| boot::Share::Root);
        root.chain(self.mounts.iter().map(mount)).collect()
    }

    /// The device, if there is any share. The caller's files appear as those of `user`.
    pub fn device(&self, options: &RunOptions, user: &User) -> Result<Option<Device>> {
        let open = |path: &Path| Share::open(path).cannot(format_args!("share {}", shown(path)));
        let mut shares = Vec::new();
        if let Some(lower) = &self.lower {
            let mut share = open(&lower.path)?;
            (share.hidden, share.id_map) = (&OWN_FOLDERS, lower.unpacker.map(|ids| [ids, [0, 0]]));
            shares.push(share);
        }
        for mount in &self.mounts {
            let mut share = open(&mount.host)?;
            share.writable = mount.writable;
            share.id_map = unprivileged_caller().map(|ids| [ids, [user.uid, user.gid]]);
            shares.push(share);
        }
        if shares.is_empty() {
            return Ok(None);
        }
        Path::new("/proc/self/fd")
            .metadata()
            .cannot_so("share folders without the host's /proc", "mount it")?;
        let server = FileServer {
            most_open: descriptors::allowance(options)?,
            // A file costs the monitor a tenth of a page at most.
            most_known: options.memory as usize / PAGE_SIZE + 65_536,
            classes: !options.disabled().io,
            limits_dirty_data: !options.disabled().dirty,
            confine: sandbox::for_file_server(&shares)?,
            shares,
        };
        Ok(Some(server.into_device()))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_share_is_a_folder_a_place_and_a_mode() {
        let scratch = tempfile::tempdir().unwrap();
        let top = scratch.path().canonicalize().unwrap();
        for name in ["a", "b:ro", "c:", "c:/d"] {
            fs::create_dir(top.join(name)).unwrap();
        }
        for (text, host, guest, writable) in [
            ("a", "a", "a", true),
            ("a:ro", "a", "a", false),
            ("a:/g", "a", "/g", true),
            ("a:/g:ro", "a", "/g", false),
            ("b:ro", "b:ro", "b:ro", true),
            ("b:ro:ro", "b:ro", "b:ro", false),
            ("c:/d", "c:/d", "c:/d", true),
            ("c:/d:/g", "c:/d", "/g", true),
        ] {
            let (host, guest) = (top.join(host), top.join(guest));
            let mount = Mount::parse(top.join(text).as_os_str()).unwrap();
            assert_eq!(
                mount,
                Mount {
                    host,
                    guest,
                    writable
                },
                "{text}"
            );
        }
        let refusal = Mount::parse(top.join("a:g").as_os_str()).unwrap_err();
        assert!(refusal.message.contains("GUEST starts with /"));
    }
}
