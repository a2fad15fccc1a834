//! The `setuid` family and `exec`, as `credentials(7)` and `capabilities(7)` describe them.

use linux_raw_sys::general::{CAP_CHOWN, CAP_KILL, CAP_SETUID};

use super::caller::credentials;
use crate::credentials::IdChange::{self, All, Each, Fs, RealAndEffective};
use crate::credentials::{Credentials, SecureBits};
use crate::prelude::*;

fn uid(number: u32) -> Option<Uid> {
    Some(Uid(number))
}

/// The real, effective, saved and file-system user ids.
fn ids(who: &Credentials) -> [u32; 4] {
    [who.uid.real, who.uid.effective, who.uid.saved, who.uid.fs].map(|id| id.0)
}

fn after(who: &Credentials, change: IdChange<Uid>) -> Result<Credentials> {
    let mut who = who.clone();
    who.set_uids(change).and(Ok(who))
}

#[test]
fn a_user_moves_only_among_its_own_ids() {
    let who = after(&Credentials::root(), Each([uid(1), uid(2), uid(3)])).unwrap();
    let cases = [
        (All(uid(1)), Ok([1, 1, 3, 1])),
        (All(uid(3)), Ok([1, 3, 3, 3])),
        (All(uid(2)), Err(EPERM)),
        (All(uid(0)), Err(EPERM)),
        (All(None), Err(EINVAL)),
        (RealAndEffective(None, uid(1)), Ok([1, 1, 3, 1])),
        (RealAndEffective(None, uid(2)), Ok([1, 2, 2, 2])),
        (RealAndEffective(uid(2), uid(1)), Ok([2, 1, 1, 1])),
        (RealAndEffective(uid(3), None), Err(EPERM)),
        (Each([uid(3), uid(1), uid(2)]), Ok([3, 1, 2, 1])),
        (Each([None, None, uid(4)]), Err(EPERM)),
        (Fs(uid(3)), Ok([1, 2, 3, 3])),
        (Fs(uid(4)), Err(EPERM)),
    ];
    for (index, (change, expected)) in cases.into_iter().enumerate() {
        let found = after(&who, change).map(|who| ids(&who));
        assert_eq!(found, expected, "case {index}");
    }
}

#[test]
fn setuid_gives_up_root_for_good() {
    let mut user = after(&Credentials::root(), All(uid(1))).unwrap();
    assert_eq!((ids(&user), user.capabilities.permitted), ([1; 4], 0));
    assert_eq!(user.set_uids(All(uid(0))), Err(EPERM));
    assert_eq!(user.set_gids(All(Some(Gid(5)))), Err(EPERM));
    assert_eq!(user.set_capabilities([1, 1, 0]), Err(EPERM));
}

#[test]
fn capabilities_come_and_go_with_roots_id() {
    let root = Credentials::root();
    let away = after(&root, Each([None, uid(1), None])).unwrap();
    assert_eq!(away.capabilities.effective, 0);
    assert!(away.as_real_user().has(CAP_CHOWN));
    let back = after(&away, All(uid(0))).unwrap();
    assert_eq!(back.capabilities, root.capabilities);
    let server = after(&root, Fs(uid(1))).unwrap();
    assert!(server.has(CAP_KILL) && !server.has(CAP_CHOWN));
}

#[test]
fn kept_capabilities_last_until_exec() {
    let mut root = Credentials::root();
    root.secure_bits = SecureBits::KEEP_CAPABILITIES;
    let mut user = after(&root, All(uid(1))).unwrap();
    assert!(!user.has(CAP_KILL));
    user.set_capabilities([1 << CAP_KILL; 3]).unwrap();
    assert!(user.has(CAP_KILL) && !user.has(CAP_SETUID));
    let program = user.after_exec(None, None);
    assert!(program.capabilities.permitted == 0 && program.secure_bits.is_empty());

    user.capabilities.ambient = 1 << CAP_KILL;
    assert!(user.after_exec(None, None).has(CAP_KILL));
    assert!(!user.after_exec(uid(2), None).has(CAP_KILL));
}

#[test]
fn a_set_user_id_program_gains_within_bounds() {
    let mut user = credentials(1, &[]);
    user.capabilities.bounding &= !(1 << CAP_KILL);
    let program = user.after_exec(uid(0), Some(Gid(7)));
    assert_eq!(ids(&program), [1, 0, 0, 0]);
    assert!(program.is_set_id() && program.is_in_group(Gid(7)));
    assert!(program.has(CAP_CHOWN) && !program.has(CAP_KILL));
    assert!(!program.as_real_user().has(CAP_CHOWN));

    user.no_new_privs = true;
    let program = user.after_exec(uid(0), Some(Gid(7)));
    assert!(program.is_only(Uid(1), Gid(1)) && program.capabilities.permitted == 0);
}

#[test]
fn a_locked_secure_bit_stays() {
    const NO_ROOT_LOCKED: u32 = 0b11;
    let mut root = Credentials::root();
    root.set_secure_bits(NO_ROOT_LOCKED).unwrap();
    for bits in [0b00, 0b01, 0b10] {
        assert_eq!(root.set_secure_bits(bits), Err(EPERM));
    }
    assert_eq!(root.after_exec(None, None).capabilities.permitted, 0);
}

#[test]
fn a_user_signals_and_schedules_only_its_own() {
    let (user, other) = (credentials(1, &[]), credentials(2, &[]));
    let rights = |who: &Credentials, target| [who.may_signal(target), who.may_schedule(target)];
    let privileged = user.after_exec(uid(0), None);
    assert_eq!(rights(&user, &user), [true, true]);
    assert_eq!(rights(&user, &other), [false, false]);
    assert_eq!(rights(&user, &privileged), [true, false]);
    assert_eq!(rights(&Credentials::root(), &other), [true, true]);
}
