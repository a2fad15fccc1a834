//! Who may do what with a file. Every such check is here.

use linux_raw_sys::general::*;

use super::{Attributes, FileType, Metadata, MountFlags, Path};
use crate::credentials::Credentials;
use crate::prelude::*;

impl Metadata {
    /// Checks its permission bits for `wanted`, which is made of `R_OK`, `W_OK` and `X_OK`.
    pub fn check_access(&self, who: &Credentials, wanted: u32) -> Result {
        let granted = match () {
            _ if self.uid == who.uid.fs => self.permissions >> 6,
            _ if who.is_in_group(self.gid) => self.permissions >> 3,
            _ => self.permissions,
        };
        let is_folder = self.file_type == FileType::Directory;
        let only_looks = wanted & W_OK == 0 && (is_folder || wanted == R_OK);
        // Not even root may execute a file that no one may.
        let may_override = wanted & X_OK == 0 || is_folder || self.permissions & 0o111 != 0;
        let allowed = wanted & !granted == 0
            || may_override && who.has(CAP_DAC_OVERRIDE)
            || only_looks && who.has(CAP_DAC_READ_SEARCH);
        ensure(allowed, EACCES)
    }

    pub fn check_owner(&self, who: &Credentials) -> Result {
        ensure(self.uid == who.uid.fs || who.has(CAP_FOWNER), EPERM)
    }

    /// The bits that make it run as its owner or its group.
    pub fn set_id_bits(&self) -> u32 {
        self.permissions & (S_ISUID | flag_if(self.permissions & S_IXGRP != 0, S_ISGID))
    }

    /// Its permissions after `who` has changed its owner or its contents, if they change too.
    pub(super) fn without_set_id(&self, who: &Credentials) -> Option<u32> {
        let lost = self.set_id_bits() | flag_if(!may_set_group_id(who, self.gid), S_ISGID);
        let changes = self.file_type != FileType::Directory && self.permissions & lost != 0;
        changes.then_some(self.permissions & !lost)
    }

    /// Checks a change of owner or mode, and returns what it comes to.
    pub(super) fn check_change(
        &self,
        who: &Credentials,
        mut new: Attributes,
    ) -> Result<Attributes> {
        let is_owner = self.uid == who.uid.fs;
        let keeps_user = new.uid.is_none_or(|uid| is_owner && uid == self.uid);
        let is_own_group = |gid| is_owner && (gid == self.gid || who.is_in_group(gid));
        ensure(
            keeps_user && new.gid.is_none_or(is_own_group) || who.has(CAP_CHOWN),
            EPERM,
        )?;
        if let Some(permissions) = &mut new.permissions {
            self.check_owner(who)?;
            *permissions &= !flag_if(!may_set_group_id(who, new.gid.unwrap_or(self.gid)), S_ISGID);
        }
        Ok(new)
    }
}

pub(super) fn may_set_group_id(who: &Credentials, group: Gid) -> bool {
    who.is_in_group(group) || who.has(CAP_FSETID)
}

impl Path {
    pub fn is_mounted(&self, flag: MountFlags) -> bool {
        self.mount.flags.get().contains(flag)
    }

    pub fn check_writable_mount(&self) -> Result {
        ensure(!self.is_mounted(MountFlags::READ_ONLY), EROFS)
    }

    /// [`Metadata::check_access`], and what its mount forbids.
    pub fn check_access(&self, who: &Credentials, wanted: u32) -> Result {
        use FileType::*;
        if wanted & W_OK != 0 && matches!(self.file_type(), Regular | Directory | Symlink) {
            self.check_writable_mount()?;
        }
        let runs = wanted & X_OK != 0 && self.file_type() == Regular;
        ensure(!(runs && self.is_mounted(MountFlags::NO_EXECUTE)), EACCES)?;
        self.metadata().check_access(who, wanted)
    }

    /// Checks that it is a folder that `who` may go into.
    pub fn check_search(&self, who: &Credentials) -> Result {
        ensure(self.is_directory(), ENOTDIR)?;
        match who.has(CAP_DAC_OVERRIDE) {
            true => Ok(()),
            false => self.metadata().check_access(who, X_OK),
        }
    }

    /// Checks that a name may be added to this folder.
    pub(super) fn check_insert(&self, who: &Credentials) -> Result {
        ensure(!self.dentry.is_deleted(), ENOENT)?;
        self.check_access(who, W_OK | X_OK)
    }

    /// Checks that the name of `victim` may be taken from this folder, which may be sticky.
    pub(super) fn check_remove(&self, who: &Credentials, victim: &Metadata) -> Result {
        self.check_access(who, W_OK | X_OK)?;
        let folder = self.metadata();
        match folder.permissions & S_ISVTX {
            0 => Ok(()),
            _ => folder.check_owner(who).or(victim.check_owner(who)),
        }
    }
}
