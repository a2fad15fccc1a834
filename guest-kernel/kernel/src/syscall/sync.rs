//! Making data durable.

use crate::fs::Fd;
use crate::fs::disk::{self, Durability};
use crate::prelude::*;
use crate::process::Thread;

pub async fn fsync(thread: &Thread, fd: Fd, durability: Durability) -> Result {
    let file = thread.process.files.get(fd)?;
    if file.node_as::<crate::ipc::memfd::MemoryFile>().is_some() {
        return Ok(());
    }
    ensure(file.node.is_seekable(), EINVAL)?;
    thread
        .process
        .timed_sync(
            file.place
                .on_disk()
                .map_err(|_| EINVAL)?
                .make_durable(durability),
        )
        .await
}

/// Linux's `sync` has no way to fail.
pub async fn sync(thread: &Thread) -> Result {
    _ = thread.process.timed_sync(disk::sync()).await;
    Ok(())
}

pub async fn syncfs(thread: &Thread, fd: Fd) -> Result {
    match thread.process.files.get(fd)?.place.on_disk() {
        Ok(_) => thread.process.timed_sync(disk::sync()).await,
        Err(_) => Ok(()),
    }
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
        if let Some((source, _)) = area.source(area.pages.start)
            && area.is_shared()
            && flags & linux::MS_SYNC != 0
        {
            thread.process.timed_sync(source.sync()).await?;
        }
        crate::sched::checkpoint().await;
    }
    Ok(())
}

/// Writes the whole file out, which is more than is asked, and makes nothing durable.
pub async fn sync_file_range(thread: &Thread, fd: Fd, offset: i64, len: i64, flags: u32) -> Result {
    let file = thread.process.files.get(fd)?;
    ensure(flags & !7 == 0 && offset >= 0 && len >= 0, EINVAL)?;
    ensure(file.node.is_seekable(), ESPIPE)?;
    if let Some(file) = file.place.on_disk().ok().filter(|_| flags != 0) {
        file.write_out().await;
    }
    Ok(())
}
