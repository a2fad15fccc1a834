//! Extended attributes, and who may use those of each namespace.

use super::{Caller, FileType, Path, notify};
use crate::prelude::*;

impl Path {
    /// `wanted` is `R_OK` or `W_OK`.
    fn check_xattr(&self, caller: &dyn Caller, name: &[u8], wanted: u32) -> Result {
        let (who, file, writes) = (caller.credentials(), self.metadata(), wanted == linux::W_OK);
        let refusal = if writes { EPERM } else { ENODATA };
        let dot = name
            .iter()
            .position(|&byte| byte == b'.')
            .ok_or(EOPNOTSUPP)?;
        match &name[..dot] {
            // A program could not rely on these, since they are not heeded.
            b"security" if writes && name == b"security.capability" => return Err(EOPNOTSUPP),
            b"security" => ensure(!writes || who.has(linux::CAP_SYS_ADMIN), refusal)?,
            b"trusted" => ensure(who.has(linux::CAP_SYS_ADMIN), refusal)?,
            b"user" => {
                ensure(
                    matches!(file.file_type, FileType::Regular | FileType::Directory),
                    refusal,
                )?;
                if writes && self.is_directory() && file.permissions & linux::S_ISVTX != 0 {
                    file.check_owner(&who)?;
                }
                file.check_access(&who, wanted)?;
            }
            _ => return Err(EOPNOTSUPP),
        }
        ensure(dot + 1 < name.len(), EINVAL)
    }

    pub async fn xattr(&self, caller: &dyn Caller, name: &[u8]) -> Result<Vec<u8>> {
        self.check_xattr(caller, name, linux::R_OK)?;
        self.inode().xattr(name).await
    }

    pub async fn xattr_names(&self, caller: &dyn Caller) -> Result<Vec<Vec<u8>>> {
        let mut names = self.inode().xattr_names().await?;
        names.retain(|name| {
            !name.starts_with(b"trusted.") || caller.credentials().has(linux::CAP_SYS_ADMIN)
        });
        Ok(names)
    }

    pub async fn set_xattr(
        &self,
        caller: &dyn Caller,
        name: &[u8],
        value: Option<&[u8]>,
        exists: Option<bool>,
    ) -> Result {
        self.check_writable_mount()?;
        self.check_xattr(caller, name, linux::W_OK)?;
        self.inode().set_xattr(name, value, exists).await?;
        notify::touched(self, linux::IN_ATTRIB);
        Ok(())
    }
}
