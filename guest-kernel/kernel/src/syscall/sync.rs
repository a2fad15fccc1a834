//! Making data durable.

use super::prelude::*;
use crate::memory::cache::Durability;
use crate::vfs::timed_sync;

pub async fn fsync(thread: &Thread, fd: Fd, durability: Durability) -> Result {
    let file = thread.process.files.get(fd)?;
    ensure(file.is_regular() || file.path.is_directory(), EINVAL)?;
    timed_sync(thread, file.path.inode().clone().sync(durability)).await
}

/// Linux's `sync` has no way to fail.
pub async fn sync(thread: &Thread) -> Result {
    timed_sync(thread, thread.system.vfs.sync()).await
}

pub async fn syncfs(thread: &Thread, fd: Fd) -> Result {
    let file = thread.process.files.get(fd)?;
    timed_sync(thread, file.path.mount.superblock().fs.sync()).await
}

/// Mappings and the page cache are the same memory, so only `MS_SYNC` has work to do.
pub async fn msync(thread: &Thread, address: u64, len: u64, flags: u32) -> Result {
    ensure(
        matches!(
            flags & !linux::MS_INVALIDATE,
            0 | linux::MS_ASYNC | linux::MS_SYNC
        ),
        EINVAL,
    )?;
    let mut rest = super::memory::pages(address, len)?;
    while !rest.is_empty() {
        let area = thread.space().area_at(rest.clone())?;
        rest.start = area.pages.end;
        ensure(
            flags & linux::MS_INVALIDATE == 0 || !area.is_locked(),
            EBUSY,
        )?;
        if let Some((source, _)) = area.source(area.pages.start)
            && area.is_shared()
            && flags & linux::MS_SYNC != 0
        {
            timed_sync(thread, source.clone().sync()).await?;
        }
        crate::sched::checkpoint().await;
    }
    Ok(())
}

/// Writes the whole file out, which is more than is asked, and makes nothing durable.
pub async fn sync_file_range(thread: &Thread, fd: Fd, offset: i64, len: i64, flags: u32) -> Result {
    let file = thread.process.files.get(fd)?;
    ensure(flags & !7 == 0 && offset >= 0 && len >= 0, EINVAL)?;
    ensure(file.is_regular() || file.path.is_directory(), ESPIPE)?;
    if let Some(file) = file.ops.cache().filter(|_| flags != 0) {
        file.write_out().await;
    }
    Ok(())
}
