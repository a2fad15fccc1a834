//! Open files and their data.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use redline_abi::fuse::*;
use redline_abi::spec::Class;
use redline_policy::io::Direction;
use rustix::fs::{self, FallocateFlags, FileType, OFlags};
use rustix::io::Errno;
use vm_memory::VolatileSlice;

use super::{Result, Server, ensure, errno, locked};
use crate::descriptors::OpenFile;
use crate::host;

/// A best-effort writer has at most twice this in the host's cache for a file. Otherwise it would
/// fill the cache, and then the host would make every writer wait.
const WRITE_OUT_BATCH: u64 = 4 << 20;

/// The handle that the flags of an `open` get, and their access mode. No other flag counts.
pub fn access_mode(flags: u32) -> Result<(u64, OFlags)> {
    let index = flags & OFlags::ACCMODE.bits();
    let modes = [OFlags::RDONLY, OFlags::WRONLY, OFlags::RDWR];
    Ok((
        index.into(),
        *modes.get(index as usize).ok_or(Errno::INVAL)?,
    ))
}

impl Server {
    /// Counts one more user of a handle. If it has no descriptor it takes `new`, or gives `None`.
    pub(super) fn count_open(
        &self,
        id: u64,
        fh: u64,
        new: Option<&Arc<OpenFile>>,
    ) -> Result<Option<OpenOut>> {
        let mut nodes = locked(&self.nodes);
        let slot = &mut nodes.get(id)?.opens[fh as usize];
        *slot = slot.take().or_else(|| Some((new?.clone(), 0)));
        Ok(slot.as_mut().map(|(_, users)| {
            *users += 1;
            OpenOut {
                fh,
                ..OpenOut::default()
            }
        }))
    }

    pub(super) fn open(&self, id: u64, class: Class, flags: u32) -> Result<OpenWithAttrOut> {
        let (file, (fh, access)) = (self.pin_by_name(id)?, access_mode(flags)?);
        ensure(file.file_type() == FileType::RegularFile, Errno::NXIO)?;
        let mut open = self.count_open(id, fh, None)?;
        if open.is_none() {
            let new = self.descriptors.take(class)?.hold(file.open(access)?);
            open = self.count_open(id, fh, Some(&new))?;
        }
        Ok(OpenWithAttrOut {
            open: open.ok_or(Errno::STALE)?,
            attr: file.attr(),
        })
    }

    pub(super) fn release(&self, id: u64, fh: u64) -> Result {
        let mut nodes = locked(&self.nodes);
        let slot = nodes
            .get(id)?
            .opens
            .get_mut(fh as usize)
            .ok_or(Errno::BADF)?;
        slot.as_mut().ok_or(Errno::BADF)?.1 -= 1;
        let unused = slot.take_if(|(_, users)| *users == 0);
        nodes.collect(id);
        // Closing a deleted file frees it, which can take long.
        drop(nodes);
        drop(unused);
        Ok(())
    }

    fn handle(&self, id: u64, fh: u64) -> Result<Arc<OpenFile>> {
        let mut nodes = locked(&self.nodes);
        let slot = nodes
            .get(id)?
            .opens
            .get(fh as usize)
            .and_then(Option::as_ref);
        Ok(slot.ok_or(Errno::BADF)?.0.clone())
    }

    /// Returns how many bytes it moved. An error after the first byte only makes that fewer.
    pub(super) fn transfer(
        &self,
        id: u64,
        class: Class,
        direction: Direction,
        request: IoIn,
        buffers: &[VolatileSlice],
    ) -> Result<usize> {
        let (open, writes) = (self.handle(id, request.fh)?, direction == Direction::Write);
        let appends = writes && request.flags & OFlags::APPEND.bits() != 0;
        let offset = (!appends).then_some(request.offset);
        let (moved, result) = host::transfer_some(&open.file, direction, offset, buffers);
        if moved == 0 {
            result.map_err(errno)?;
        }
        if writes
            && class == Class::BestEffort
            && self.settings.limits_dirty_data
            && open.unsent.fetch_add(moved as u64, SeqCst) >= WRITE_OUT_BATCH
        {
            open.unsent.store(0, SeqCst);
            for step in [host::WriteOut::Wait, host::WriteOut::Start] {
                host::write_out(&open.file, 0, 0, step).map_err(errno)?;
            }
        }
        Ok(moved)
    }

    pub(super) fn allocate(&self, id: u64, request: FallocateIn) -> Result {
        let flags = FallocateFlags::from_bits_retain(request.mode);
        let known = FallocateFlags::KEEP_SIZE | FallocateFlags::PUNCH_HOLE;
        ensure(known.contains(flags), Errno::OPNOTSUPP)?;
        fs::fallocate(
            &self.handle(id, request.fh)?.file,
            flags,
            request.offset,
            request.length,
        )
    }

    /// Makes a file or a folder durable.
    pub(super) fn sync(&self, id: u64, request: FsyncIn) -> Result {
        let open = locked(&self.nodes).get(id)?.any_open();
        let sync = |file: &File| match request.flags & FSYNC_FDATASYNC {
            0 => file.sync_all().map_err(errno),
            _ => file.sync_data().map_err(errno),
        };
        match open {
            Some(open) => sync(&open.file),
            None => sync(&self.pin(id)?.open(OFlags::RDONLY)?.into()),
        }
    }

    pub(super) fn sync_all(&self, id: u64) -> Result {
        let top = self.pin(id)?;
        match top.check_writable() {
            Ok(()) => fs::syncfs(top.open(OFlags::RDONLY)?),
            Err(_) => Ok(()),
        }
    }
}
