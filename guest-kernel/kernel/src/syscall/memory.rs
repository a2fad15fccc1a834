//! Changing the address space.

use super::prelude::*;
use redline_machine::{Page, Permissions, USER_END};

use crate::memory::{
    self, AccessKind, Area, AreaFlags, Backing, EVERYTHING, Placement, SharedMemory,
};
use crate::sched::checkpoint;
use crate::vfs::{Allocation, MountFlags};

/// Those of `mmap` that `MAP_SHARED_VALIDATE` lets pass. `MAP_SYNC` is not among them.
const KNOWN_FLAGS: u32 = 0x13_f97f;

fn page_at(address: u64) -> Result<Page> {
    ensure(address.is_multiple_of(PAGE), EINVAL)?;
    Ok(Page::containing(address))
}

fn page_count(len: u64) -> u64 {
    len.div_ceil(PAGE)
}

pub(super) fn pages(address: u64, len: u64) -> Result<Range<Page>> {
    let start = page_at(address)?;
    Ok(start..start + page_count(len))
}

fn permissions(protection: u32) -> Permissions {
    let has = |bit| protection & bit != 0;
    Permissions {
        read: has(linux::PROT_READ),
        write: has(linux::PROT_WRITE),
        execute: has(linux::PROT_EXEC),
    }
}

/// Like Linux by default, refuses only a request that all of memory and swap could not meet.
pub(super) fn check_plausible(count: u64) -> Result {
    ensure(
        count <= (redline_machine::total_frames() + memory::usage().swap) as u64,
        ENOMEM,
    )
}

/// Enforces the limits on the size of the address space and on its locked part.
fn check_growth(thread: &Thread, count: u64) -> Result {
    let space = thread.space();
    ensure(
        space.size() as u64 + count <= thread.limit(linux::RLIMIT_AS) / PAGE,
        ENOMEM,
    )?;
    if space.lock_future.get() {
        check_locked(thread, space.locked() + count).map_err(|_| EAGAIN)
    } else {
        Ok(())
    }
}

fn check_locked(thread: &Thread, count: u64) -> Result {
    ensure(thread.limit(linux::RLIMIT_MEMLOCK) > 0, EPERM)?;
    ensure(count <= thread.limit(linux::RLIMIT_MEMLOCK) / PAGE, ENOMEM)
}

/// Failure shows as a break that has not moved.
pub async fn brk(thread: &Thread, wanted: u64) -> Result<u64> {
    let space = thread.space();
    let (start, end) = space.heap.get();
    let (old, new) = (Page::at_or_after(end), Page::at_or_after(wanted));
    let moved = async {
        ensure(wanted >= start, EINVAL)?;
        if new > old {
            check_plausible(new - old).and(check_growth(thread, new - old))?;
            space
                .map(Placement::Exactly(old), new - old, Area::READ_WRITE, None)
                .await?;
        }
        space.unmap(new..old).await
    };
    if moved.await.is_ok() {
        space.heap.set((start, wanted));
    }
    Ok(space.heap.get().1)
}

pub async fn mmap(
    thread: &Thread,
    address: u64,
    len: u64,
    protection: u32,
    flags: u32,
    fd: Fd,
    offset: u64,
) -> Result<u64> {
    let has = |flag| flags & flag != 0;
    let (count, first, permissions) =
        (page_count(len), page_at(offset)?.0, permissions(protection));
    let file = (!has(linux::MAP_ANONYMOUS))
        .then(|| thread.process.files.get(fd))
        .transpose()?;
    ensure(len > 0, EINVAL)?;
    ensure(len <= USER_END && !has(linux::MAP_HUGETLB), ENOMEM)?;
    let shared = match flags & linux::MAP_TYPE {
        linux::MAP_SHARED_VALIDATE if flags & !KNOWN_FLAGS != 0 => return Err(EOPNOTSUPP),
        linux::MAP_SHARED | linux::MAP_SHARED_VALIDATE => true,
        linux::MAP_PRIVATE => false,
        _ => return Err(EINVAL),
    };
    let placement = if has(linux::MAP_FIXED_NOREPLACE) {
        Placement::Exactly(page_at(address)?)
    } else if has(linux::MAP_FIXED) {
        Placement::Over(page_at(address)?)
    } else if has(linux::MAP_32BIT) {
        Placement::Low(Page::containing(address))
    } else {
        Placement::Near(Page::containing(address))
    };
    if permissions != Permissions::default() {
        check_growth(thread, count)?;
    }
    // Only dynamic loaders still give this flag, for the segments of libraries.
    let is_code = has(linux::MAP_DENYWRITE);
    let backing = match file {
        None if permissions.write
            && !has(linux::MAP_NORESERVE)
            && check_plausible(count).is_err() =>
        {
            return Err(ENOMEM);
        }
        None if shared => Some(Backing::new(SharedMemory::new(count, None), true)),
        None => None,
        Some(file) => {
            let may_write = file.access.contains(Access::WRITE);
            ensure(
                offset
                    .checked_add(len)
                    .is_some_and(|end| end <= i64::MAX as u64),
                EOVERFLOW,
            )?;
            ensure(
                file.access.contains(Access::READ) && (may_write || !(shared && permissions.write)),
                EACCES,
            )?;
            ensure(
                !(file.ops.is_sealed() && shared && permissions.write),
                EPERM,
            )?;
            ensure(
                !(permissions.execute && file.path.is_mounted(MountFlags::NO_EXECUTE)),
                EPERM,
            )?;
            Some(Backing {
                is_code,
                ..file.backing(first, shared)?
            })
        }
    };
    let start = thread
        .space()
        .map(placement, count, permissions, backing)
        .await?;
    if has(linux::MAP_GROWSDOWN) {
        thread
            .space()
            .set_flag(start..start + count, AreaFlags::GROWS_DOWN, true)
            .await?;
    }
    if has(linux::MAP_LOCKED) || thread.space().lock_future.get() {
        _ = lock(thread, start..start + count, true).await;
    } else if has(linux::MAP_POPULATE) && count < memory::available() as u64 {
        let touch = if permissions.write && !shared {
            AccessKind::Write
        } else {
            AccessKind::Read
        };
        // Failing to populate is no error.
        _ = populate(thread, start..start + count, touch).await;
    } else if is_code {
        thread.space().map_ahead(start);
    }
    Ok(start.address())
}

async fn populate(thread: &Thread, pages: Range<Page>, touch: AccessKind) -> Result {
    for page in (pages.start.0..pages.end.0).map(Page) {
        ensure(!thread.is_ending(), EINTR)?;
        thread.space().frame_for(page, touch).await?;
        checkpoint().await;
    }
    Ok(())
}

pub async fn munmap(thread: &Thread, address: u64, len: u64) -> Result {
    ensure(len > 0 && address.saturating_add(len) <= USER_END, EINVAL)?;
    thread.space().unmap(pages(address, len)?).await
}

pub async fn mprotect(thread: &Thread, address: u64, len: u64, protection: u32) -> Result {
    ensure(
        protection & !(linux::PROT_READ | linux::PROT_WRITE | linux::PROT_EXEC | linux::PROT_SEM)
            == 0,
        EINVAL,
    )?;
    thread
        .space()
        .protect(pages(address, len)?, permissions(protection))
        .await
}

pub async fn mremap(
    thread: &Thread,
    address: u64,
    old_len: u64,
    new_len: u64,
    flags: u32,
    target: u64,
) -> Result<u64> {
    const MOVE_TO_TARGET: u32 = linux::MREMAP_MAYMOVE | linux::MREMAP_FIXED;
    let (old, count) = (pages(address, old_len)?, page_count(new_len));
    ensure(old_len > 0 && (1..=USER_END).contains(&new_len), EINVAL)?;
    let elsewhere = match flags {
        0 => None,
        linux::MREMAP_MAYMOVE => Some(Placement::ANYWHERE),
        MOVE_TO_TARGET => {
            let new = pages(target, new_len)?;
            ensure(new.end <= old.start || old.end <= new.start, EINVAL)?;
            Some(Placement::Over(new.start))
        }
        _ => return Err(EINVAL),
    };
    let growth = count.saturating_sub(old.end - old.start);
    check_plausible(growth).and(check_growth(thread, growth))?;
    Ok(thread.space().remap(old, count, elsewhere).await?.address())
}

pub async fn madvise(thread: &Thread, address: u64, len: u64, advice: u32) -> Result {
    use linux::*;
    let (space, mut rest) = (thread.space(), pages(address, len)?);
    match advice {
        MADV_POPULATE_READ => return populate(thread, rest, AccessKind::Read).await,
        MADV_POPULATE_WRITE => return populate(thread, rest, AccessKind::Write).await,
        MADV_NORMAL..=MADV_DONTNEED | MADV_FREE..=MADV_DOFORK | MADV_DONTDUMP..=MADV_COLD => {}
        _ => return Err(EINVAL),
    }
    while !rest.is_empty() {
        let area = space.area_at(rest.clone())?;
        rest.start = area.pages.end;
        match advice {
            MADV_FREE | MADV_WIPEONFORK if area.backing.is_some() => return Err(EINVAL),
            MADV_DONTNEED | MADV_FREE | MADV_REMOVE if area.is_locked() => return Err(EINVAL),
            MADV_DONTNEED | MADV_FREE => space.discard(area.pages).await,
            MADV_REMOVE => punch(thread, area).await?,
            MADV_DONTFORK | MADV_DOFORK => {
                space
                    .set_flag(area.pages, AreaFlags::DONT_FORK, advice == MADV_DONTFORK)
                    .await?
            }
            MADV_WIPEONFORK | MADV_KEEPONFORK => {
                space
                    .set_flag(
                        area.pages,
                        AreaFlags::WIPE_ON_FORK,
                        advice == MADV_WIPEONFORK,
                    )
                    .await?
            }
            // Hints, which change nothing that a program can see.
            _ => {}
        }
        checkpoint().await;
    }
    Ok(())
}

/// Makes a hole in the file that an area shares.
async fn punch(thread: &Thread, area: Area) -> Result {
    let backing = area.backing.ok_or(EINVAL)?;
    ensure(backing.shared && backing.may_write, EACCES)?;
    let file = backing
        .object
        .and_then(|it| it.downcast::<File>().ok())
        .ok_or(EINVAL)?;
    let end = backing.first + (area.pages.end - area.pages.start);
    file.allocate(
        thread,
        Allocation::Punch,
        backing.first * PAGE..end.saturating_mul(PAGE),
    )
    .await
}

/// Locks the areas among `pages`, and if `eagerly` brings them into memory.
async fn lock(thread: &Thread, mut pages: Range<Page>, eagerly: bool) -> Result {
    let space = thread.space();
    while let Some(area) = space.first_area_in(pages.clone()) {
        pages.start = area.pages.end;
        let is_accessible = area.permissions != Permissions::default();
        if is_accessible && !area.is_locked() {
            check_locked(thread, space.locked() + (area.pages.end - area.pages.start))?;
        }
        space
            .set_flag(area.pages.clone(), AreaFlags::LOCKED, true)
            .await?;
        if eagerly && is_accessible {
            let touch = if area.permissions.write && !area.is_shared() {
                AccessKind::Write
            } else {
                AccessKind::Read
            };
            // What lies past the end of a file has no page to lock.
            _ = populate(thread, area.pages, touch).await;
        }
    }
    Ok(())
}

/// The pages that hold these bytes, all of which must be mapped.
async fn mapped_pages(thread: &Thread, address: u64, len: u64) -> Result<Range<Page>> {
    let pages =
        Page::containing(address)..Page::at_or_after(address.checked_add(len).ok_or(EINVAL)?);
    let mut next = pages.start;
    while len > 0 && next < pages.end {
        next = thread.space().area_at(next..pages.end)?.pages.end;
        checkpoint().await;
    }
    Ok(pages.start..next)
}

pub async fn mlock(thread: &Thread, address: u64, len: u64, flags: u32) -> Result {
    ensure(flags & !linux::MLOCK_ONFAULT == 0, EINVAL)?;
    lock(
        thread,
        mapped_pages(thread, address, len).await?,
        flags == 0,
    )
    .await
}

pub async fn munlock(thread: &Thread, address: u64, len: u64) -> Result {
    thread
        .space()
        .set_flag(
            mapped_pages(thread, address, len).await?,
            AreaFlags::LOCKED,
            false,
        )
        .await
}

pub async fn mlockall(thread: &Thread, flags: u32) -> Result {
    ensure(matches!(flags & !linux::MCL_ONFAULT, 1..=3), EINVAL)?;
    if flags & linux::MCL_CURRENT != 0 {
        check_locked(thread, thread.space().size() as u64)?;
        lock(thread, EVERYTHING, flags & linux::MCL_ONFAULT == 0).await?;
    }
    thread
        .space()
        .lock_future
        .set(flags & linux::MCL_FUTURE != 0);
    Ok(())
}

pub async fn munlockall(thread: &Thread) -> Result {
    thread.space().lock_future.set(false);
    thread
        .space()
        .set_flag(EVERYTHING, AreaFlags::LOCKED, false)
        .await
}

pub async fn mincore(thread: &Thread, address: u64, len: u64, out: UserPtr<u8>) -> Result {
    let (space, start) = (thread.space(), page_at(address)?);
    ensure(address.saturating_add(len) <= USER_END, ENOMEM)?;
    for index in 0..mapped_pages(thread, address, len).await?.end - start {
        let page = start + index;
        let is_cached = |area: Area| {
            area.source(page)
                .is_some_and(|(source, index)| source.resident(index).is_some())
        };
        let resident = space.table().borrow().get(page).is_some()
            || space.area_at(page..page + 1).is_ok_and(is_cached);
        out.at(index as usize)
            .write(thread, resident.into())
            .await?;
        checkpoint().await;
    }
    Ok(())
}
