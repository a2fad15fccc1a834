//! Making data durable.

use crate::fs::Fd;
use crate::fs::disk::{self, Durability};
use crate::prelude::*;
use crate::process::Thread;

pub async fn fsync(thread: &Thread, fd: Fd, durability: Durability) -> Result {
    let file = thread.process.files.get(fd)?;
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
