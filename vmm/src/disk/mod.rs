//! The image that holds the guest's root: its file on the host, and the disk made of it.

pub mod copy_out;
mod swap;
pub mod volume;

use std::cell::RefCell;
use std::fs::{File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};

use redline_devices::Device;
use redline_devices::block::{Backing, Deferred, Discipline, Disk, HostFailure, Ledger, Plug};
use rustix::fs::{MemfdFlags, memfd_create};

use self::volume::{Access, Mounted};
use crate::cli::RunOptions;
use crate::failure::{Context, Result, describe, fail};
use crate::mailbox::{Event, Mailbox};

/// An image that no other monitor can use for as long as this one runs.
#[derive(Debug)]
pub struct Image {
    pub file: File,
    /// `None` for a temporary one, which has no name and so is never left behind.
    path: Option<PathBuf>,
    /// What the file gets only if the guest comes for it.
    pub deferred: RefCell<Deferred>,
}

impl Image {
    fn new(file: File, path: Option<PathBuf>) -> Self {
        Self {
            file,
            path,
            deferred: RefCell::default(),
        }
    }

    /// `None` if there is no such file.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let action = format!("use {}", path.display());
        if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            fail!("cannot {action}: it is not a regular file; give --disk an image, or a new name");
        }
        match File::options().read(true).write(true).open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => {
                let file = opened.cannot_so(action, "check the path and its permissions")?;
                Self::lock(file, path).map(Some)
            }
        }
    }

    /// Has `fill` write a new image, which gets its name only once it is whole and durable.
    pub fn create(path: &Path, fill: impl FnOnce(&Self) -> Result<()>) -> Result<Self> {
        const REMEDY: &str = "name a file in a folder that exists and that you may write to";
        let action = format!("make {}", path.display());
        let absolute = path::absolute(path).cannot(&action)?;
        let folder = absolute.parent().unwrap_or(&absolute);
        let folder_handle = File::open(folder).cannot_so(&action, REMEDY)?;
        let draft = tempfile::Builder::new()
            .prefix(".redline-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder);
        let (file, draft) = draft.cannot_so(&action, REMEDY)?.into_parts();
        let image = Self::lock(file, path)?;
        fill(&image)?;
        image.complete()?;
        (image.file.sync_all()).cannot_so(&action, image.remedy_for_no_room())?;
        let named = draft.persist_noclobber(path).map_err(|failed| failed.error);
        named.cannot_so(&action, "choose another name, or try again")?;
        folder_handle.sync_all().cannot(&action)?;
        Ok(image)
    }

    /// Has `fill` write an image for this run alone.
    pub fn temporary(fill: impl FnOnce(&Self) -> Result<()>) -> Result<Self> {
        let file = nameless_file("redline-root").cannot_so(
            "make the root image",
            "set TMPDIR to a folder that you may write to",
        )?;
        let image = Self::new(file, None);
        fill(&image).map(|()| image)
    }

    fn lock(file: File, path: &Path) -> Result<Self> {
        let shown = path.display();
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                fail!("{shown} is in use by another run; wait for that to end, or use a copy")
            }
            locked => locked.cannot_so(format_args!("lock {shown}"), "keep it on a local disk")?,
        }
        Ok(Self::new(file, Some(path.into())))
    }

    /// What messages call it.
    pub fn name(&self) -> String {
        let path = self.path.as_ref();
        path.map_or("the root image".into(), |path| path.display().to_string())
    }

    pub fn remedy_for_no_room(&self) -> &'static str {
        match self.path {
            Some(_) => "make room on the host's disk, or check it and ulimit -f",
            None => "set TMPDIR to a folder with more room, or check ulimit -f",
        }
    }

    /// Writes all that is deferred.
    pub fn complete(&self) -> Result<()> {
        let settled = self.deferred.take().settle(&self.file, 0..u64::MAX);
        settled.cannot_so(
            format_args!("write {}", self.name()),
            self.remedy_for_no_room(),
        )
    }

    pub fn mount(&self, access: Access) -> Result<Mounted> {
        Mounted::new(&self.file, access).cannot(format_args!("use {}", self.name()))
    }

    /// What to tell the user if it is marked as having errors. No guest may be changing it.
    pub fn damage_warning(&self) -> Option<String> {
        let path = self.path.as_ref()?.display();
        let mounted = Mounted::new(&self.file, Access::Look).ok()?;
        let warn =
            || format!("{path} has errors, and using it may lose files; run e2fsck -f on it");
        mounted.volume().needs_check().then(warn)
    }

    /// The guest's disk: the root, and then swap. The mailbox is told if the host fails it.
    pub fn attach(
        &self,
        options: &RunOptions,
        ledger: Option<Ledger>,
        mailbox: Mailbox,
    ) -> Result<(Device, Plug)> {
        let (name, remedy) = (self.name(), self.remedy_for_no_room());
        let on_failure = move |failure: HostFailure| {
            let (name, remedy) = match failure.backing {
                0 => (name.as_str(), remedy),
                _ => (swap::NAME, swap::REMEDY),
            };
            let cause = describe(failure.error);
            mailbox.send(Event::Warning(match failure.lost_data {
                true => {
                    format!("cannot write {name}: {cause}; the guest gets I/O errors; {remedy}")
                }
                false => format!("cannot read {name}: {cause}; check it and the host's disk"),
            }));
        };
        let action = format!("use {}", self.name());
        let mut backings = vec![Backing {
            file: self.file.try_clone().cannot(&action)?,
            durable: self.path.is_some(),
            deferred: self.deferred.take(),
        }];
        if options.swap_size() > 0 {
            backings.push(Backing {
                file: swap::create(options.swap_size())?,
                durable: false,
                deferred: Default::default(),
            });
        }
        let disk = Disk {
            backings,
            model: options.disk_model.into(),
            discipline: match options.disabled().io {
                true => Discipline::Conventional,
                false => Discipline::Redline,
            },
            ledger,
            on_failure: Box::new(on_failure),
        };
        disk.into_device().cannot(&action)
    }
}

fn nameless_file(label: &str) -> io::Result<File> {
    // A host with no temporary folder still has memory.
    tempfile::tempfile().or_else(|_| Ok(memfd_create(label, MemfdFlags::CLOEXEC)?.into()))
}
