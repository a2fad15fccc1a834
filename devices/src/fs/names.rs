//! Looking names up, and making, removing and moving them.

use std::ffi::CStr;
use std::sync::atomic::Ordering::SeqCst;

use redline_abi::fuse::*;
use redline_abi::spec::Class;
use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::attributes::SET_ID;
use super::files::access_mode;
use super::nodes::FIRST_SHARE;
use super::share::is_kernel_interface;
use super::walk::{Name, Pinned};
use super::{Result, Server, ensure, locked};

/// The permissions that a new file may have: all but the set-ID bits.
fn permissions(mode: u32) -> Mode {
    Mode::from_raw_mode(mode & !SET_ID)
}

impl Server {
    fn writable_folder(&self, id: u64) -> Result<Pinned<'_>> {
        let folder = self.pin(id)?;
        folder.check_writable().and(Ok(folder))
    }

    fn enter(&self, folder: u64, name: Name, file: &Pinned) -> Result<EntryOut> {
        self.enter_as_of(u64::MAX, folder, name, file)
    }

    /// `file` had the name when so many `renames` had ended.
    fn enter_as_of(
        &self,
        renames: u64,
        folder: u64,
        name: Name,
        file: &Pinned,
    ) -> Result<EntryOut> {
        let id = locked(&self.nodes).enter(folder, name.text(), file.identity, renames)?;
        Ok(file.entry_out(id))
    }

    pub(super) fn lookup(&self, id: u64, name: Name) -> Result<EntryOut> {
        if id == ROOT_ID {
            let number = name.text().to_str().ok().and_then(|it| it.parse().ok());
            let number = number.filter(|&it: &usize| it < self.settings.shares.len());
            let top = FIRST_SHARE + number.ok_or(Errno::NOENT)? as u64;
            return Ok(self.pin(top)?.entry_out(top));
        }
        let (folder, [_, ended]) = (self.pin(id)?, &self.renames);
        let (renames, file) = (ended.load(SeqCst), folder.child(name)?);
        let is_mount = file.status.st_dev != folder.status.st_dev;
        ensure(!(is_mount && is_kernel_interface(&file)?), Errno::ACCESS)?;
        self.enter_as_of(renames, id, name, &file)
    }

    /// Gives a new file the mode that the host's umask took from it. A monitor that runs as root
    /// also gives it to the user who made it. Some file systems can do neither, which is no error.
    fn finish_new(&self, request: &InHeader, folder: &Pinned, file: &mut Pinned, mode: u32) {
        let mut wanted = SetattrIn {
            uid: request.uid,
            gid: request.gid,
            mode: mode & 0o1777 | file.status.st_mode & SET_ID,
            ..SetattrIn::default()
        };
        if self.is_root && [file.status.st_uid, file.status.st_gid] != [request.uid, request.gid] {
            let inherits_group = Mode::from_raw_mode(folder.status.st_mode).contains(Mode::SGID);
            wanted.valid |= FATTR_UID | if inherits_group { 0 } else { FATTR_GID };
        }
        if (file.status.st_mode ^ mode) & 0o1777 != 0 {
            wanted.valid |= FATTR_MODE;
        }
        if wanted.valid != 0 {
            _ = file.change(&wanted);
        }
    }

    /// Makes a file of the type in `mode`. `target` is for a symbolic link.
    pub(super) fn make(
        &self,
        request: &InHeader,
        name: Name,
        mode: u32,
        target: &CStr,
    ) -> Result<EntryOut> {
        let (folder, kind) = (
            self.writable_folder(request.nodeid)?,
            FileType::from_raw_mode(mode),
        );
        match kind {
            FileType::Directory => fs::mkdirat(&folder, name.text(), permissions(mode)),
            FileType::Symlink => fs::symlinkat(target, &folder, name.text()),
            FileType::RegularFile | FileType::Fifo | FileType::Socket => {
                fs::mknodat(&folder, name.text(), kind, permissions(mode), 0)
            }
            _ => Err(Errno::PERM),
        }?;
        let mut file = folder.child(name)?;
        self.finish_new(request, &folder, &mut file, mode);
        self.enter(request.nodeid, name, &file)
    }

    /// Makes a regular file and opens it, which its mode need not allow.
    pub(super) fn create(
        &self,
        request: &InHeader,
        class: Class,
        new: CreateIn,
        name: Name,
    ) -> Result<CreateOut> {
        let (folder, (fh, access)) = (
            self.writable_folder(request.nodeid)?,
            access_mode(new.flags)?,
        );
        let permit = self.descriptors.take(class)?;
        let flags = access | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let open = permit.hold(fs::openat(
            &folder,
            name.text(),
            flags,
            permissions(new.mode),
        )?);
        let mut file = folder.created(open.clone())?;
        self.finish_new(request, &folder, &mut file, new.mode);
        let entry = self.enter(request.nodeid, name, &file)?;
        let open = self
            .count_open(entry.nodeid, fh, Some(&open))?
            .ok_or(Errno::STALE)?;
        Ok(CreateOut { entry, open })
    }

    pub(super) fn link(&self, id: u64, name: Name, target: u64) -> Result<EntryOut> {
        let (folder, file) = (self.writable_folder(id)?, self.pin(target)?);
        // The new name would make a file writable that is not.
        let is_alike = std::ptr::eq(folder.share, file.share) && file.check_writable().is_ok();
        ensure(is_alike, Errno::XDEV)?;
        let has_capabilities =
            || fs::getxattr(file.path(), c"security.capability", &mut [0u8; 0]).is_ok();
        let is_privileged =
            file.status.st_mode & SET_ID != 0 || file.is_device() || has_capabilities();
        ensure(!is_privileged, Errno::PERM)?;
        fs::linkat(
            CWD,
            file.path(),
            &folder,
            name.text(),
            AtFlags::SYMLINK_FOLLOW,
        )?;
        self.enter(id, name, &folder.child(name)?)
    }

    /// The file that is about to lose this name, if there is one. A read-only share can lie in a
    /// writable one, and must stay where it is.
    fn movable<'a>(&self, folder: &Pinned<'a>, name: Name) -> Result<Option<Pinned<'a>>> {
        let Ok(file) = folder.child(name) else {
            return Ok(None);
        };
        let mut kept = self.settings.shares.iter().filter(|share| !share.writable);
        let is_kept =
            kept.any(|it| it.identity == file.identity || it.ancestors.contains(&file.identity));
        ensure(!is_kept, Errno::BUSY).and(Ok(Some(file)))
    }

    /// Its number cannot be given to another file while it is pinned.
    fn note_if_deleted(&self, file: Option<Pinned>) {
        if let Some(file) = file
            && fs::fstat(&file).is_ok_and(|status| status.st_nlink == 0)
        {
            locked(&self.nodes).deleted(file.identity, self.settings.shares.len());
        }
    }

    pub(super) fn remove(&self, id: u64, name: Name, flags: AtFlags) -> Result {
        let folder = self.writable_folder(id)?;
        let victim = self.movable(&folder, name)?;
        fs::unlinkat(&folder, name.text(), flags).map(|()| self.note_if_deleted(victim))
    }

    pub(super) fn rename(&self, id: u64, how: Rename2In, [name, new_name]: [Name; 2]) -> Result {
        let (from, to) = (self.writable_folder(id)?, self.writable_folder(how.newdir)?);
        ensure(std::ptr::eq(from.share, to.share), Errno::XDEV)?;
        // The one other flag would leave a device node.
        let flags = RenameFlags::from_bits_retain(how.flags);
        ensure(
            (RenameFlags::NOREPLACE | RenameFlags::EXCHANGE).contains(flags),
            Errno::INVAL,
        )?;
        let (moved, victim) = (self.movable(&from, name)?, self.movable(&to, new_name)?);
        let swapped = victim.iter().filter(|_| flags == RenameFlags::EXCHANGE);
        let moving: Vec<_> = moved.iter().chain(swapped).map(|it| it.identity).collect();
        locked(&self.nodes).begin_moving(&moving);

        let [begun, ended] = &self.renames;
        begun.fetch_add(1, SeqCst);
        let rename = |flags| fs::renameat_with(&from, name.text(), &to, new_name.text(), flags);
        let result = match rename(flags) {
            // NFS has no such flag.
            Err(Errno::INVAL) if flags == RenameFlags::NOREPLACE && to.child(new_name).is_err() => {
                rename(RenameFlags::empty())
            }
            result => result,
        };
        for (id, folder, name) in [(how.newdir, &to, new_name), (id, &from, name)] {
            if let Ok(file) = folder.child(name) {
                _ = locked(&self.nodes).renamed(id, name.text(), file.identity, begun.load(SeqCst));
            }
        }
        ended.fetch_add(1, SeqCst);
        locked(&self.nodes).end_moving(&moving);
        self.note_if_deleted(victim);
        result
    }
}
