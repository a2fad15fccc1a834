//! Capabilities. Every process is root and starts with all of them, but may give some up.

use super::Process;
use crate::fs::{Kind, Metadata};
use crate::prelude::*;

const ALL: u64 = (2 << linux::CAP_LAST_CAP) - 1;

/// Sets of capabilities, as bits. Root gets them all back at `exec`, unless it is `sealed`.
#[derive(Clone, Copy)]
pub struct Capabilities {
    pub effective: u64,
    pub permitted: u64,
    pub inheritable: u64,
    /// It has set `no_new_privs`.
    pub sealed: bool,
}

impl Default for Capabilities {
    fn default() -> Self {
        Self {
            effective: ALL,
            permitted: ALL,
            inheritable: 0,
            sealed: false,
        }
    }
}

impl Capabilities {
    pub(super) fn after_exec(self) -> Self {
        let permitted = if self.sealed { self.permitted } else { ALL };
        Self {
            effective: permitted,
            permitted,
            ..self
        }
    }
}

impl Process {
    /// The sets are the effective, the permitted and the inheritable one.
    pub fn set_capabilities(&self, sets: [u64; 3]) -> Result {
        let (old, [effective, permitted, inheritable]) =
            (self.capabilities.get(), sets.map(|set| set & ALL));
        let gained = permitted & !old.permitted
            | effective & !permitted
            | inheritable & !(old.inheritable | old.permitted);
        ensure(gained == 0, EPERM)?;
        self.capabilities.set(Capabilities {
            effective,
            permitted,
            inheritable,
            ..old
        });
        Ok(())
    }

    pub fn require(&self, capability: u32) -> Result {
        ensure(
            self.capabilities.get().effective >> capability & 1 != 0,
            EPERM,
        )
    }

    /// Checks a file's permission bits for `wanted`, which is made of `R_OK`, `W_OK` and `X_OK`.
    pub fn check_access(&self, file: &Metadata, wanted: u32) -> Result {
        let granted = file.mode
            >> if file.uid == 0 {
                6
            } else if file.gid == 0 {
                3
            } else {
                0
            };
        let is_folder = file.kind() == Kind::Folder;
        let only_looks = wanted & linux::W_OK == 0 && (is_folder || wanted == linux::R_OK);
        // Not even root may execute a file that no one may.
        let may_override = wanted & linux::X_OK == 0 || is_folder || file.mode & 0o111 != 0;
        let allowed = wanted & !granted == 0
            || may_override && self.require(linux::CAP_DAC_OVERRIDE).is_ok()
            || only_looks && self.require(linux::CAP_DAC_READ_SEARCH).is_ok();
        ensure(allowed, EACCES)
    }

    /// Checks that it may change a file's mode or times.
    pub fn check_owner(&self, file: &Metadata) -> Result {
        if file.uid == 0 {
            Ok(())
        } else {
            self.require(linux::CAP_FOWNER)
        }
    }
}
