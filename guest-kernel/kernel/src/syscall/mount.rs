//! Mounting file systems, and changing a process's root.

use linux_raw_sys::general::*;

use super::names::find;
use super::prelude::*;
use crate::vfs::MountFlags;

/// These change nothing, since reading never changes a file's access time.
const IGNORED: u32 =
    MS_NOATIME | MS_NODIRATIME | MS_RELATIME | MS_STRICTATIME | MS_LAZYTIME | MS_SILENT;

async fn read_optional(thread: &Thread, text: UserPtr<u8>) -> Result<Option<Vec<u8>>> {
    match text.is_null() {
        true => Ok(None),
        false => text.read_path(thread).await.map(Some),
    }
}

pub async fn mount(
    thread: &Thread,
    source: UserPtr<u8>,
    target: UserPtr<u8>,
    kind: UserPtr<u8>,
    mut flags: u32,
    options: UserPtr<u8>,
) -> Result {
    if flags & MS_MGC_MSK == MS_MGC_VAL {
        flags &= !MS_MGC_MSK;
    }
    let (vfs, mount_flags) = (thread.system.vfs, MountFlags::from_bits_truncate(flags));
    let kind = read_optional(thread, kind).await?;
    let name = read_optional(thread, source)
        .await?
        .unwrap_or(b"none".into());
    let options = read_optional(thread, options).await?.unwrap_or_default();
    let options = str::from_utf8(&options).map_err(|_| EINVAL)?;
    let target = find(thread, Fd::WORKDIR, target, 0).await?;
    thread.credentials().require(CAP_SYS_ADMIN)?;
    let source =
        async || ensure(!source.is_null(), EINVAL).and(find(thread, Fd::WORKDIR, source, 0).await);
    match flags & !(IGNORED | MS_REC | mount_flags.bits()) {
        0 => vfs.mount(&kind.ok_or(EINVAL)?, &name, options, mount_flags, target),
        MS_BIND => vfs.bind(&source().await?, target, flags & MS_REC != 0),
        MS_MOVE => vfs.move_mount(&source().await?, target),
        MS_REMOUNT => vfs.remount(&target, mount_flags, Some(options)).await,
        both if both == MS_REMOUNT | MS_BIND => vfs.remount(&target, mount_flags, None).await,
        // Mounts never propagate.
        MS_PRIVATE | MS_SLAVE => target.as_mount().map(drop),
        _ => Err(EINVAL),
    }
}

pub async fn umount(thread: &Thread, target: UserPtr<u8>, flags: u32) -> Result {
    ensure(
        flags & !(MNT_FORCE | MNT_DETACH | UMOUNT_NOFOLLOW) == 0,
        EINVAL,
    )?;
    let follow = flag_if(flags & UMOUNT_NOFOLLOW != 0, AT_SYMLINK_NOFOLLOW);
    let target = find(thread, Fd::WORKDIR, target, follow).await?;
    thread.credentials().require(CAP_SYS_ADMIN)?;
    thread.system.vfs.unmount(target, flags & MNT_DETACH != 0)
}

pub async fn chroot(thread: &Thread, path: UserPtr<u8>) -> Result {
    let (root, who) = (
        find(thread, Fd::WORKDIR, path, 0).await?,
        thread.credentials(),
    );
    root.check_search(&who).and(who.require(CAP_SYS_CHROOT))?;
    thread.fs().root.replace(root);
    Ok(())
}
