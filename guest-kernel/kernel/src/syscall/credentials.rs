//! Users, groups and capabilities.

use linux_raw_sys::prctl::*;

use super::prelude::*;
use crate::credentials::{Capabilities, IdChange, Ids, SecureBits};

/// Linux's `NGROUPS_MAX`.
const MOST_GROUPS: usize = linux::NGROUPS_MAX as usize;

/// The ids that a call is about.
#[derive(Clone, Copy)]
pub enum Of {
    User,
    Group,
}

fn ids(thread: &Thread, of: Of) -> [u32; 4] {
    fn list<T>(
        Ids {
            real,
            effective,
            saved,
            fs,
        }: Ids<T>,
    ) -> [T; 4] {
        [real, effective, saved, fs]
    }
    match of {
        Of::User => list(thread.credentials().uid).map(|id| id.0),
        Of::Group => list(thread.credentials().gid).map(|id| id.0),
    }
}

pub async fn get_real(thread: &Thread, of: Of) -> Result<u32> {
    Ok(ids(thread, of)[0])
}

pub async fn get_effective(thread: &Thread, of: Of) -> Result<u32> {
    Ok(ids(thread, of)[1])
}

pub async fn get_each(
    thread: &Thread,
    of: Of,
    real: UserPtr<u32>,
    effective: UserPtr<u32>,
    saved: UserPtr<u32>,
) -> Result {
    for (out, id) in [real, effective, saved].into_iter().zip(ids(thread, of)) {
        out.write(thread, id).await?;
    }
    Ok(())
}

/// The calls that set user ids, and those that set group ids, differ only in these.
pub trait Id: Copy {
    const OF: Of;

    fn set(thread: &Thread, change: IdChange<Self>) -> Result;
}

impl Id for Uid {
    const OF: Of = Of::User;

    fn set(thread: &Thread, change: IdChange<Self>) -> Result {
        thread.change_credentials(|new| new.set_uids(change))
    }
}

impl Id for Gid {
    const OF: Of = Of::Group;

    fn set(thread: &Thread, change: IdChange<Self>) -> Result {
        thread.change_credentials(|new| new.set_gids(change))
    }
}

pub async fn set_all<T: Id>(thread: &Thread, id: Option<T>) -> Result {
    T::set(thread, IdChange::All(id))
}

pub async fn set_two<T: Id>(thread: &Thread, real: Option<T>, effective: Option<T>) -> Result {
    T::set(thread, IdChange::RealAndEffective(real, effective))
}

pub async fn set_each<T: Id>(
    thread: &Thread,
    real: Option<T>,
    effective: Option<T>,
    saved: Option<T>,
) -> Result {
    T::set(thread, IdChange::Each([real, effective, saved]))
}

/// As on Linux, it returns the old id whether or not it was allowed.
pub async fn set_fs<T: Id>(thread: &Thread, id: Option<T>) -> Result<u32> {
    let old = ids(thread, T::OF)[3];
    _ = T::set(thread, IdChange::Fs(id));
    Ok(old)
}

pub async fn getgroups(thread: &Thread, size: i32, out: UserPtr<u32>) -> Result<usize> {
    let groups: Vec<_> = thread.credentials().groups.iter().map(|id| id.0).collect();
    if size != 0 {
        ensure(size > 0 && size as usize >= groups.len(), EINVAL)?;
        out.write_array(thread, &groups).await?;
    }
    Ok(groups.len())
}

pub async fn setgroups(thread: &Thread, size: u32, list: UserPtr<u32>) -> Result {
    thread.credentials().require(linux::CAP_SETGID)?;
    ensure(size as usize <= MOST_GROUPS, EINVAL)?;
    let mut groups = list.read_array(thread, size as usize).await?;
    ensure(!groups.contains(&u32::MAX), EINVAL)?;
    groups.sort_unstable();
    thread.change_credentials(|new| {
        new.groups = groups.into_iter().map(Gid).collect();
        Ok(())
    })
}

/// Reads the header of `capget` or `capset`, and returns the thread's id in it and how many words
/// each set has. A version that the kernel lacks is changed to its own.
async fn read_header(thread: &Thread, header: UserPtr<[u32; 2]>) -> Result<(Pid, usize)> {
    let [version, id] = header.read(thread).await?;
    let target = if id == 0 { thread.tid() } else { Pid(id) };
    match version {
        linux::_LINUX_CAPABILITY_VERSION_1 => Ok((target, 1)),
        linux::_LINUX_CAPABILITY_VERSION_2 | linux::_LINUX_CAPABILITY_VERSION_3 => Ok((target, 2)),
        _ => header
            .write(thread, [linux::_LINUX_CAPABILITY_VERSION_3, id])
            .await
            .and(Err(EINVAL)),
    }
}

/// The sets come as their low words, then their high words.
pub async fn capget(thread: &Thread, header: UserPtr<[u32; 2]>, out: UserPtr<[u32; 3]>) -> Result {
    let header = read_header(thread, header).await;
    if out.is_null() {
        return ensure(header.err() != Some(EFAULT), EFAULT);
    }
    let (id, words) = header?;
    ensure(id.0 as i32 >= 0, EINVAL)?;
    let Capabilities {
        effective,
        permitted,
        inheritable,
        ..
    } = thread.system.pids.credentials(id)?.capabilities;
    let sets =
        [0, 32].map(|shift| [effective, permitted, inheritable].map(|set| (set >> shift) as u32));
    out.write_array(thread, &sets[..words]).await
}

pub async fn capset(thread: &Thread, header: UserPtr<[u32; 2]>, sets: UserPtr<[u32; 3]>) -> Result {
    let (id, words) = read_header(thread, header).await?;
    ensure(id == thread.tid(), EPERM)?;
    let words = sets.read_array(thread, words).await?;
    let join = |set: usize| {
        words
            .iter()
            .rev()
            .fold(0, |high, low| high << 32 | u64::from(low[set]))
    };
    thread.change_credentials(|new| new.set_capabilities([0, 1, 2].map(join)))
}

/// The options of `prctl` that are about credentials.
pub(super) fn prctl(thread: &Thread, option: u32, arguments: [u64; 4]) -> Result<u32> {
    const KEEP: u32 = SecureBits::KEEP_CAPABILITIES.bits();
    let bit =
        |number: u64| ensure(number <= linux::CAP_LAST_CAP.into(), EINVAL).map(|()| 1 << number);
    let (old, [first, second, ..]) = (thread.credentials(), arguments);
    let (sets, bits) = (old.capabilities, old.secure_bits.bits());
    let ambient = (option == PR_CAP_AMBIENT && arguments[2..] == [0; 2])
        .then_some(first.try_into().unwrap_or(0));
    match (option, ambient) {
        (PR_GET_NO_NEW_PRIVS, _) if arguments == [0; 4] => return Ok(old.no_new_privs.into()),
        (PR_GET_KEEPCAPS, _) => return Ok((bits & KEEP != 0).into()),
        (PR_GET_SECUREBITS, _) => return Ok(bits),
        (PR_CAPBSET_READ, _) => return Ok((sets.bounding & bit(first)? != 0).into()),
        (_, Some(PR_CAP_AMBIENT_IS_SET)) => return Ok((sets.ambient & bit(second)? != 0).into()),
        (PR_SET_SECUREBITS | PR_CAPBSET_DROP, _) => old.require(linux::CAP_SETPCAP)?,
        _ => {}
    }
    thread.change_credentials(|new| {
        match (option, ambient) {
            (PR_SET_NO_NEW_PRIVS, _) if arguments == [1, 0, 0, 0] => new.no_new_privs = true,
            (PR_SET_KEEPCAPS, _) if first <= 1 => {
                new.set_secure_bits(bits & !KEEP | flag_if(first == 1, KEEP))?
            }
            (PR_SET_SECUREBITS, _) => new.set_secure_bits(first.try_into().map_err(|_| EPERM)?)?,
            (PR_CAPBSET_DROP, _) => new.capabilities.bounding &= !bit(first)?,
            (_, Some(PR_CAP_AMBIENT_CLEAR_ALL)) if second == 0 => new.capabilities.ambient = 0,
            (_, Some(PR_CAP_AMBIENT_LOWER)) => new.capabilities.ambient &= !bit(second)?,
            (_, Some(PR_CAP_AMBIENT_RAISE)) => {
                let is_held = sets.permitted & sets.inheritable & bit(second)? != 0;
                ensure(
                    is_held && !old.secure_bits.contains(SecureBits::NO_AMBIENT_RAISE),
                    EPERM,
                )?;
                new.capabilities.ambient |= bit(second)?;
            }
            _ => return Err(EINVAL),
        }
        Ok(0)
    })
}
