//! Changing a file's size, mode, owner and times.

use super::{Attributes, Caller, FileType, Path, notify};
use crate::clock::Timestamp;
use crate::prelude::*;
use crate::signal::Signal;

/// Enforces `RLIMIT_FSIZE`.
pub fn check_file_size(caller: &dyn Caller, size: u64) -> Result {
    ensure(size <= caller.limit(linux::RLIMIT_FSIZE), EFBIG)
        .inspect_err(|_| caller.raise(Signal::XFSZ))
}

impl Path {
    async fn change(&self, caller: &dyn Caller, attributes: Attributes, event: u32) -> Result {
        self.check_writable_mount()?;
        let attributes = self
            .metadata()
            .check_change(&caller.credentials(), attributes)?;
        self.inode().set_attributes(attributes).await?;
        notify::touched(self, event);
        Ok(())
    }

    pub async fn set_mode(&self, caller: &dyn Caller, mode: u32) -> Result {
        ensure(self.file_type() != FileType::Symlink, EOPNOTSUPP)?;
        let attributes = Attributes {
            permissions: Some(mode & 0o7777),
            ..Attributes::default()
        };
        self.change(caller, attributes, linux::IN_ATTRIB).await
    }

    /// A program does not keep the right to run as its owner when that changes.
    pub async fn set_owner(
        &self,
        caller: &dyn Caller,
        uid: Option<Uid>,
        gid: Option<Gid>,
    ) -> Result {
        let permissions = self.metadata().without_set_id(&caller.credentials());
        let attributes = Attributes {
            uid,
            gid,
            permissions,
            ..Attributes::default()
        };
        self.change(caller, attributes, linux::IN_ATTRIB).await
    }

    /// Sets the times of access and modification, or with no `times` makes both the present, which
    /// any writer may.
    pub async fn set_times(
        &self,
        caller: &dyn Caller,
        times: Option<[Option<Timestamp>; 2]>,
    ) -> Result {
        let (who, file) = (caller.credentials(), self.metadata());
        self.check_writable_mount()?;
        file.check_owner(&who).or_else(|error| {
            times.map_or_else(|| file.check_access(&who, linux::W_OK), |_| Err(error))
        })?;
        let [accessed, modified] = times.unwrap_or([Some(Timestamp::now()); 2]);
        let event = match (accessed, modified) {
            (_, None) => linux::IN_ACCESS,
            (None, _) => linux::IN_MODIFY,
            _ => linux::IN_ATTRIB,
        };
        self.change(
            caller,
            Attributes {
                accessed,
                modified,
                is_touch: times.is_none(),
                ..Attributes::default()
            },
            event,
        )
        .await
    }

    /// The caller has found that it may write to the file.
    pub async fn truncate(&self, caller: &dyn Caller, size: u64) -> Result {
        ensure(self.file_type() == FileType::Regular, EINVAL)?;
        if size > self.metadata().size {
            check_file_size(caller, size)?;
        }
        self.drop_set_id(caller).await?;
        self.inode().clone().truncate(size).await?;
        notify::touched(self, linux::IN_MODIFY);
        Ok(())
    }

    /// Call this before the contents of a regular file change.
    pub(super) async fn drop_set_id(&self, caller: &dyn Caller) -> Result {
        let who = caller.credentials();
        if !who.has(linux::CAP_FSETID)
            && let permissions @ Some(_) = self.metadata().without_set_id(&who)
        {
            self.inode()
                .set_attributes(Attributes {
                    permissions,
                    ..Attributes::default()
                })
                .await?;
        }
        Ok(())
    }
}
