//! Whom a thread acts as, and what it may do because of that. The rules are those of Linux's
//! `credentials(7)` and `capabilities(7)`.

use linux_raw_sys::general::{
    CAP_CHOWN, CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH, CAP_FOWNER, CAP_FSETID, CAP_KILL,
    CAP_LAST_CAP, CAP_LINUX_IMMUTABLE, CAP_MAC_OVERRIDE, CAP_MKNOD, CAP_SETGID, CAP_SETPCAP,
    CAP_SETUID, CAP_SYS_NICE,
};

use crate::prelude::*;

const ROOT: Uid = Uid(0);
const ALL_CAPABILITIES: u64 = (2 << CAP_LAST_CAP) - 1;
/// Those that come and go with the file-system user id.
const FILE_CAPABILITIES: u64 = 1 << CAP_CHOWN
    | 1 << CAP_DAC_OVERRIDE
    | 1 << CAP_DAC_READ_SEARCH
    | 1 << CAP_FOWNER
    | 1 << CAP_FSETID
    | 1 << CAP_LINUX_IMMUTABLE
    | 1 << CAP_MAC_OVERRIDE
    | 1 << CAP_MKNOD;

/// The user ids of a thread, or its group ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ids<T> {
    pub real: T,
    pub effective: T,
    pub saved: T,
    /// The one that files are checked against.
    pub fs: T,
}

/// What one of the calls that set ids asks for. `None` leaves an id as it is.
#[derive(Clone, Copy)]
pub enum IdChange<T> {
    /// `setuid`.
    All(Option<T>),
    /// `setreuid`.
    RealAndEffective(Option<T>, Option<T>),
    /// `setresuid`.
    Each([Option<T>; 3]),
    /// `setfsuid`.
    Fs(Option<T>),
}

impl<T: Copy + PartialEq> Ids<T> {
    pub fn all(id: T) -> Self {
        Self {
            real: id,
            effective: id,
            saved: id,
            fs: id,
        }
    }

    /// Whether `id` is its real, effective or saved one.
    pub fn has(&self, id: T) -> bool {
        [self.real, self.effective, self.saved].contains(&id)
    }

    /// Whether it is all three.
    fn is_only(&self, id: T) -> bool {
        [self.real, self.effective, self.saved] == [id; 3]
    }

    fn after(self, change: IdChange<T>, privileged: bool) -> Result<Self> {
        let Self {
            real,
            effective,
            saved,
            fs,
        } = self;
        let pick = |new: Option<T>, old, allowed: &[T]| match new {
            Some(id) => ensure(privileged || allowed.contains(&id), EPERM).and(Ok(id)),
            None => Ok(old),
        };
        let any = [real, effective, saved];
        let [real, effective, saved] = match change {
            IdChange::All(None) => return Err(EINVAL),
            IdChange::All(Some(id)) if privileged => [id; 3],
            IdChange::All(id) => [real, pick(id, effective, &[real, saved])?, saved],
            IdChange::RealAndEffective(new_real, new) => {
                let keeps_saved = new_real.is_none() && new.is_none_or(|id| id == real);
                let new = pick(new, effective, &any)?;
                [
                    pick(new_real, real, &[real, effective])?,
                    new,
                    if keeps_saved { saved } else { new },
                ]
            }
            IdChange::Each([a, b, c]) => [
                pick(a, real, &any)?,
                pick(b, effective, &any)?,
                pick(c, saved, &any)?,
            ],
            IdChange::Fs(id) => {
                return Ok(Self {
                    fs: pick(id, fs, &[real, effective, saved, fs])?,
                    ..self
                });
            }
        };
        Ok(Self {
            real,
            effective,
            saved,
            fs: effective,
        })
    }
}

/// Sets of capabilities, as bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capabilities {
    pub effective: u64,
    pub permitted: u64,
    pub inheritable: u64,
    pub bounding: u64,
    pub ambient: u64,
}

bitflags::bitflags! {
    /// What `PR_SET_SECUREBITS` sets. The bit above each of these locks it.
    #[derive(Clone, Copy, Default)]
    pub struct SecureBits: u32 {
        const NO_ROOT = 1;
        const NO_SETUID_FIXUP = 1 << 2;
        const KEEP_CAPABILITIES = 1 << 4;
        const NO_AMBIENT_RAISE = 1 << 6;
    }
}

/// These never change once they are shared. A thread that changes its own makes new ones.
#[derive(Clone, Default)]
pub struct Credentials {
    pub uid: Ids<Uid>,
    pub gid: Ids<Gid>,
    /// The supplementary groups, in order.
    pub groups: Rc<[Gid]>,
    pub capabilities: Capabilities,
    pub secure_bits: SecureBits,
    pub no_new_privs: bool,
}

impl Credentials {
    /// Those of a user who has just logged in.
    pub fn of_user(uid: Uid, gid: Gid, mut groups: Vec<Gid>) -> Self {
        groups.sort_unstable();
        let mut new = Self {
            uid: Ids::all(uid),
            gid: Ids::all(gid),
            groups: groups.into(),
            ..Self::default()
        };
        new.capabilities.bounding = ALL_CAPABILITIES;
        new.after_exec(None, None)
    }

    pub fn root() -> Self {
        Self::of_user(ROOT, Gid(0), Vec::new())
    }

    pub fn has(&self, capability: u32) -> bool {
        self.capabilities.effective >> capability & 1 != 0
    }

    pub fn require(&self, capability: u32) -> Result {
        ensure(self.has(capability), EPERM)
    }

    pub fn is_in_group(&self, group: Gid) -> bool {
        group == self.gid.fs || self.groups.binary_search(&group).is_ok()
    }

    /// Whether it runs as someone other than the user who started it.
    pub fn is_set_id(&self) -> bool {
        self.uid.effective != self.uid.real || self.gid.effective != self.gid.real
    }

    pub fn may_signal(&self, target: &Self) -> bool {
        let owns = |uid| uid == target.uid.real || uid == target.uid.saved;
        owns(self.uid.real) || owns(self.uid.effective) || self.has(CAP_KILL)
    }

    /// Whether it may change how `target` is scheduled.
    pub fn may_schedule(&self, target: &Self) -> bool {
        let owns = [target.uid.real, target.uid.effective].contains(&self.uid.effective);
        owns && self.covers(target) || self.has(CAP_SYS_NICE)
    }

    /// Whether `target` has no capability that it lacks.
    pub fn covers(&self, target: &Self) -> bool {
        target.capabilities.permitted & !self.capabilities.permitted == 0
    }

    /// Whether it is nothing but this user and group.
    pub fn is_only(&self, uid: Uid, gid: Gid) -> bool {
        self.uid.is_only(uid) && self.gid.is_only(gid)
    }

    /// What `access` checks with: the real ids, and the capabilities that go with them.
    pub fn as_real_user(&self) -> Self {
        let mut new = self.clone();
        (new.uid.fs, new.gid.fs) = (self.uid.real, self.gid.real);
        if !self.secure_bits.contains(SecureBits::NO_SETUID_FIXUP) {
            new.capabilities.effective = if self.uid.real == ROOT {
                self.capabilities.permitted
            } else {
                0
            };
        }
        new
    }

    pub fn set_gids(&mut self, change: IdChange<Gid>) -> Result {
        self.gid = self.gid.after(change, self.has(CAP_SETGID))?;
        Ok(())
    }

    /// Capabilities come and go with root's id.
    pub fn set_uids(&mut self, change: IdChange<Uid>) -> Result {
        let (old, new) = (self.uid, self.uid.after(change, self.has(CAP_SETUID))?);
        self.uid = new;
        if self.secure_bits.contains(SecureBits::NO_SETUID_FIXUP) {
            return Ok(());
        }
        let sets = &mut self.capabilities;
        let (was, is, affected) = match change {
            IdChange::Fs(_) => (old.fs, new.fs, FILE_CAPABILITIES),
            _ => (old.effective, new.effective, ALL_CAPABILITIES),
        };
        if old.has(ROOT) && !new.has(ROOT) {
            sets.ambient = 0;
            if !self.secure_bits.contains(SecureBits::KEEP_CAPABILITIES) {
                (sets.permitted, sets.effective) = (0, 0);
            }
        }
        match (was == ROOT, is == ROOT) {
            (true, false) => sets.effective &= !affected,
            (false, true) => sets.effective |= sets.permitted & affected,
            _ => {}
        }
        Ok(())
    }

    /// What it becomes by running a program that may be set to run as a user or a group.
    pub fn after_exec(&self, user: Option<Uid>, group: Option<Gid>) -> Self {
        let (mut new, gains) = (self.clone(), !self.no_new_privs);
        let uid = user.filter(|_| gains).unwrap_or(self.uid.effective);
        let gid = group.filter(|_| gains).unwrap_or(self.gid.effective);
        new.uid = Ids {
            real: self.uid.real,
            ..Ids::all(uid)
        };
        new.gid = Ids {
            real: self.gid.real,
            ..Ids::all(gid)
        };
        let is_root = |uid| uid == ROOT && !self.secure_bits.contains(SecureBits::NO_ROOT);
        let (is_set_id, sets) = (new.is_set_id(), &mut new.capabilities);
        if is_set_id {
            sets.ambient = 0;
        }
        let roots =
            (sets.bounding | sets.inheritable) & if gains { u64::MAX } else { sets.permitted };
        sets.permitted = sets.ambient
            | if is_root(uid) || is_root(self.uid.real) {
                roots
            } else {
                0
            };
        sets.effective = if is_root(uid) {
            sets.permitted
        } else {
            sets.ambient
        };
        new.secure_bits.remove(SecureBits::KEEP_CAPABILITIES);
        new
    }

    /// The sets are the effective, the permitted and the inheritable one.
    pub fn set_capabilities(&mut self, sets: [u64; 3]) -> Result {
        let (old, [effective, permitted, inheritable]) =
            (self.capabilities, sets.map(|set| set & ALL_CAPABILITIES));
        let may_add = old.bounding
            & if self.has(CAP_SETPCAP) {
                u64::MAX
            } else {
                old.permitted
            };
        let gained = permitted & !old.permitted
            | effective & !permitted
            | inheritable & !(old.inheritable | may_add);
        ensure(gained == 0, EPERM)?;
        let ambient = old.ambient & permitted & inheritable;
        self.capabilities = Capabilities {
            effective,
            permitted,
            inheritable,
            ambient,
            ..old
        };
        Ok(())
    }

    /// Fails if that would change a bit that is locked, or unlock one.
    pub fn set_secure_bits(&mut self, bits: u32) -> Result {
        let (old, all) = (self.secure_bits.bits(), SecureBits::all().bits());
        let locks = old & all << 1;
        ensure(
            (old ^ bits) & (locks | locks >> 1) == 0 && bits & !(all | all << 1) == 0,
            EPERM,
        )?;
        self.secure_bits = SecureBits::from_bits_retain(bits);
        Ok(())
    }
}
