//! `--copy-out`: what to copy where, settled before the guest starts.

mod copier;

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};

use redline_ext3::{Error, InodeNo};
use rustix::fs::{self, FileType, Mode, OFlags};

use self::copier::Copier;
use super::Image;
use super::volume::{Access, Mounted, file_type};
use crate::failure::{Context, Result, fail, printable};
use crate::root::{MAX_SYMLINKS, names};

pub struct CopyOut {
    guest: PathBuf,
    host: PathBuf,
    /// It is opened ahead, so that nothing which the guest makes can change where the copy goes.
    folder: OwnedFd,
    /// The copy's name in `folder`. `None` if the user named that folder itself.
    name: Option<OsString>,
}

impl CopyOut {
    /// Reads a `GUEST:HOST` argument, and checks that HOST can be written.
    pub fn prepare(argument: &OsStr, workdir: &Path) -> Result<Self> {
        let parts = argument.as_bytes().splitn(2, |&byte| byte == b':');
        let parts: Vec<_> = parts.filter(|part| !part.is_empty()).collect();
        let [guest, host] = parts[..] else {
            fail!(
                "cannot copy out {}: write GUEST:HOST, such as /root/result:result",
                argument.display()
            );
        };
        let [guest, host] = [guest, host].map(|bytes| Path::new(OsStr::from_bytes(bytes)));
        let (folder, name) = destination(host).cannot_so(
            format_args!("copy out to {}", host.display()),
            "name a folder that you may write to, or a file in one",
        )?;
        Ok(Self {
            guest: Path::new("/").join(workdir).join(guest),
            host: host.into(),
            folder,
            name,
        })
    }

    fn perform(&self, copier: &mut Copier) {
        let source = match resolve(copier.volume, &self.guest) {
            Ok(source) => source,
            Err(Error::NotFound) => {
                return copier.failed(&self.guest, "the guest has no such file; check the path");
            }
            Err(error) => return copier.failed(&self.guest, copier.volume.explain(&error)),
        };
        match (&self.name, source) {
            (Some(name), (number, _)) => copier.copy(number, &self.guest, &self.folder, name),
            (None, (number, FileType::Directory)) => copier.fill(number, &self.guest, &self.folder),
            (None, (number, _)) => {
                let name = self.guest.file_name().unwrap_or_default();
                copier.copy(number, &self.guest, &self.folder, name);
            }
        }
    }
}

/// Copies all that can be copied from an image that no guest is using, and leaves the image as it
/// is. What is left out on purpose is added to `warnings`.
pub fn copy_all(copies: &[CopyOut], image: &Image, warnings: &mut Vec<String>) -> Result<()> {
    let volume = image.mount(Access::Look)?;
    let image = fs::fstat(&image.file).cannot("copy files out")?;
    let mut failure = None;
    for copy in copies {
        let mut copier = Copier::new(&volume, &image);
        copy.perform(&mut copier);
        let (left_out, failed) = copier.finish();
        warnings.extend(left_out.map(|what| format!("did not copy out {what}")));
        let host = printable(copy.host.as_os_str().as_bytes());
        let failed = failed.map(|what| format!("cannot copy out to {host}: {what}"));
        // Every failure is told, the last as the error.
        warnings.extend(failed.and_then(|message| failure.replace(message)));
    }
    match failure {
        Some(message) => fail!("{message}"),
        None => Ok(()),
    }
}

/// The folder that a copy goes into, and its name there unless `host` is that folder.
fn destination(host: &Path) -> io::Result<(OwnedFd, Option<OsString>)> {
    let real = host.canonicalize().or_else(|_| path::absolute(host))?;
    let (folder, name) = if real.is_dir() || real.as_os_str().as_bytes().ends_with(b"/") {
        (real.as_path(), None)
    } else if real.is_file() || real.symlink_metadata().is_err() {
        (real.parent().unwrap_or(&real), real.file_name())
    } else {
        return Err(io::Error::other(
            "it is a device, pipe, socket or broken link",
        ));
    };
    let handle = fs::open(folder, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    fs::access(folder, fs::Access::WRITE_OK | fs::Access::EXEC_OK)?;
    Ok((handle, name.map(OsString::from)))
}

/// What a path leads to in the guest. Its links are followed there, never on the host.
fn resolve(volume: &Mounted, path: &Path) -> std::result::Result<(InodeNo, FileType), Error> {
    let mut pending: Vec<Vec<u8>> = names(path).rev().map(Vec::from).collect();
    let (mut current, mut links) = ((InodeNo::ROOT, FileType::Directory), 0);
    while let Some(name) = pending.pop() {
        let number = volume.child(current.0, &name)?.ok_or(Error::NotFound)?;
        match file_type(&volume.inode(number)?) {
            FileType::Symlink if links == MAX_SYMLINKS => return Err(Error::TooManyLinks),
            FileType::Symlink => {
                links += 1;
                let target = volume.read_link(number)?;
                if target.starts_with(b"/") {
                    current.0 = InodeNo::ROOT;
                }
                pending.extend(
                    names(Path::new(OsStr::from_bytes(&target)))
                        .rev()
                        .map(Vec::from),
                );
            }
            kind => current = (number, kind),
        }
    }
    Ok(current)
}
