//! Telling and changing a file's attributes.

use redline_abi::fuse::*;
use rustix::fs::{self, AtFlags, CWD, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid};
use rustix::io::Errno;

use super::walk::Pinned;
use super::{Ids, Result, ensure};

/// For how many seconds the guest may rely on names and attributes.
pub const VALID_FOR: u64 = 1;
pub const SET_ID: u32 = 0o6000;

impl Pinned<'_> {
    pub fn attr(&self) -> Attr {
        let status = &self.status;
        let [uid, gid] = self.share.ids_in_guest([status.st_uid, status.st_gid]);
        Attr {
            ino: self.share.inode_number(status.st_dev, status.st_ino),
            size: status.st_size as u64,
            blocks: status.st_blocks as u64,
            seconds: [status.st_atime, status.st_mtime, status.st_ctime],
            nanos: [
                status.st_atime_nsec,
                status.st_mtime_nsec,
                status.st_ctime_nsec,
            ]
            .map(|it| it as u32),
            mode: status.st_mode,
            nlink: status.st_nlink as u32,
            uid,
            gid,
            rdev: status.st_rdev as u32,
            blksize: status.st_blksize as u32,
            flags: 0,
        }
    }

    pub fn attr_out(&self) -> AttrOut {
        AttrOut {
            valid: VALID_FOR,
            attr: self.attr(),
            ..AttrOut::default()
        }
    }

    pub fn entry_out(&self, nodeid: u64) -> EntryOut {
        EntryOut {
            nodeid,
            valid: [VALID_FOR; 2],
            attr: self.attr(),
            ..EntryOut::default()
        }
    }

    pub fn is_device(&self) -> bool {
        matches!(
            self.file_type(),
            FileType::BlockDevice | FileType::CharacterDevice
        )
    }

    /// Makes the changes that `new` asks for, and brings `status` up to date.
    pub fn change(&mut self, new: &SetattrIn) -> Result {
        let has = |bit| new.valid & bit != 0;
        self.check_writable()?;
        // Its mode and owner decide who on the host can use the device.
        ensure(!self.is_device(), Errno::PERM)?;
        if has(FATTR_UID | FATTR_GID) {
            let wanted = self.share.ids_on_host([new.uid, new.gid]);
            self.set_owner(wanted, [has(FATTR_UID), has(FATTR_GID)])?;
        }
        if has(FATTR_MODE) {
            let is_folder = self.file_type() == FileType::Directory;
            ensure(is_folder || new.mode & SET_ID == 0, Errno::PERM)?;
            ensure(self.file_type() != FileType::Symlink, Errno::OPNOTSUPP)?;
            fs::chmodat(
                CWD,
                self.path(),
                Mode::from_raw_mode(new.mode),
                AtFlags::empty(),
            )?;
        }
        if has(FATTR_SIZE) {
            // A descriptor that is open for writing works whatever the file's mode has become.
            fs::ftruncate(&*self, new.size)
                .or_else(|_| fs::ftruncate(self.open(OFlags::WRONLY)?, new.size))?;
        }
        if has(FATTR_TIME[0] | FATTR_TIME[1]) {
            let [last_access, last_modification] = [0, 1].map(|which| Timespec {
                tv_sec: new.seconds[which],
                tv_nsec: match (has(FATTR_TIME[which]), has(FATTR_TIME_NOW[which])) {
                    (false, _) => fs::UTIME_OMIT,
                    (true, true) => fs::UTIME_NOW,
                    (true, false) => new.nanos[which].into(),
                },
            });
            let times = Timestamps {
                last_access,
                last_modification,
            };
            fs::utimensat(CWD, self.path(), &times, AtFlags::empty())?;
        }
        self.status = fs::fstat(&*self)?;
        Ok(())
    }

    fn set_owner(&self, [uid, gid]: Ids, [sets_uid, sets_gid]: [bool; 2]) -> Result {
        let uid = (sets_uid && uid != u32::MAX).then(|| Uid::from_raw(uid));
        let gid = (sets_gid && gid != u32::MAX).then(|| Gid::from_raw(gid));
        fs::chownat(self, c"", uid, gid, AtFlags::EMPTY_PATH)
    }

    pub fn usage(&self) -> Result<StatfsOut> {
        let usage = fs::fstatfs(self)?;
        Ok(StatfsOut {
            blocks: usage.f_blocks,
            bfree: usage.f_bfree,
            bavail: usage.f_bavail,
            files: usage.f_files,
            ffree: usage.f_ffree,
            bsize: usage.f_bsize as u32,
            namelen: usage.f_namelen as u32,
            frsize: usage.f_frsize as u32,
            ..StatfsOut::default()
        })
    }
}
