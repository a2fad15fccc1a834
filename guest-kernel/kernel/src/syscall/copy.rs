//! Moving bytes from one file to another.

use redline_machine::virtio::Buffer;

use super::io::segments;
use super::prelude::*;
use crate::memory;
use crate::pipe::{End, Pipe};
use crate::sched::checkpoint;
use crate::vfs::{IoVec, Transfer};

const SPLICE_F_NONBLOCK: u32 = 2;
/// The other three are advice.
const SPLICE_F_ALL: u32 = 0xf;

/// A file, and where the caller keeps its position if that is not the file's own.
struct Side {
    file: Rc<File>,
    pipe: Option<Rc<Pipe>>,
    offset: UserPtr<i64>,
    position: Option<u64>,
}

impl Side {
    async fn new(thread: &Thread, fd: Fd, offset: UserPtr<i64>, access: Access) -> Result<Self> {
        let file = thread.process.files.get(fd)?;
        ensure(file.access.contains(access), EBADF)?;
        let position = offset
            .read_optional(thread)
            .await?
            .map(u64::try_from)
            .transpose()
            .map_err(|_| EINVAL)?;
        Ok(Self {
            pipe: file.ops_as::<End>().map(|end| end.pipe.clone()),
            file,
            offset,
            position,
        })
    }

    fn is_appending(&self) -> bool {
        self.file.flags() & linux::O_APPEND != 0
    }

    fn position(&self) -> u64 {
        self.position.unwrap_or(self.file.position.get())
    }

    /// Whether it holds plain bytes, and is not a folder or an object such as an eventfd.
    fn is_spliceable(&self) -> bool {
        !matches!(
            self.file.path.file_type(),
            FileType::Anonymous | FileType::Directory
        )
    }

    fn is_nonblocking_pipe(&self) -> bool {
        self.pipe.is_some() && self.file.flags() & linux::O_NONBLOCK != 0
    }

    fn advance(&mut self, len: usize) {
        match &mut self.position {
            Some(position) => *position += len as u64,
            None => self.file.position.update(|at| at + len as u64),
        }
    }
}

#[derive(Clone, Copy)]
struct Mode {
    /// Whether it may wait for a pipe.
    blocks: bool,
    /// Whether bytes that come from a pipe leave it.
    consumes: bool,
}

impl Mode {
    const MOVE: Self = Self {
        blocks: true,
        consumes: true,
    };

    fn from_splice_flags(flags: u32, consumes: bool) -> Result<Self> {
        ensure(flags & !SPLICE_F_ALL == 0, EINVAL)?;
        let blocks = flags & SPLICE_F_NONBLOCK == 0;
        Ok(Self { blocks, consumes })
    }
}

/// Copies up to `wanted` bytes, which fit in a page, after `done` have gone before. It waits for a
/// pipe or for input only at first. Returns how many, and whether more may follow.
///
/// What `to` does not take is not lost, unless `from` is neither seekable nor a pipe. So then `to`
/// must be a pipe, which takes all once it has had room.
async fn copy_page(
    thread: &Thread,
    (from, to): (&mut Side, &mut Side),
    done: usize,
    wanted: usize,
    mode: Mode,
) -> Result<(usize, bool)> {
    let (frame, blocks) = (memory::frame().await?, mode.blocks && done == 0);
    if let Some(pipe) = &from.pipe {
        pipe.wait_for_bytes(thread, blocks).await?;
    }
    let had_bytes = from.pipe.as_ref().is_some_and(|pipe| !pipe.is_empty());
    if let Some(pipe) = &to.pipe {
        pipe.wait_for_room(thread, blocks, wanted).await?;
    }
    let len = match &from.pipe {
        // Another reader has come first.
        Some(pipe) if had_bytes && pipe.is_empty() => return Ok((0, true)),
        Some(pipe) if mode.consumes => {
            let len = pipe.peek(0, &frame, 0..wanted);
            pipe.consume(len);
            len
        }
        Some(pipe) => pipe.peek(done, &frame, 0..wanted),
        None => {
            let mut reading = Transfer::with_frame(thread, &frame, wanted);
            reading.flags = flag_if(done > 0, linux::O_NONBLOCK);
            let position = from.file.ops.is_seekable().then(|| from.position());
            from.file.transfer(reading, Access::READ, position).await?
        }
    };
    if len == 0 {
        return Ok((0, false));
    }
    let written = match &to.pipe {
        Some(pipe) => {
            pipe.append(Buffer {
                frame: frame.clone(),
                range: 0..len,
            });
            Ok(len)
        }
        None => {
            let writing = Transfer::with_frame(thread, &frame, len);
            to.file.transfer(writing, Access::WRITE, to.position).await
        }
    };
    let moved = written.unwrap_or(0);
    match &from.pipe {
        Some(pipe) => pipe.put_back(Buffer {
            frame,
            range: moved..len,
        }),
        None => from.advance(moved),
    }
    to.position = to.position.map(|position| position + moved as u64);
    written.and(Ok((moved, moved == wanted)))
}

/// Copies a page at a time, and tells the caller the new positions.
async fn copy(
    thread: &Thread,
    mut from: Side,
    mut to: Side,
    len: usize,
    mut mode: Mode,
) -> Result<usize> {
    for side in [&from, &to] {
        ensure(side.offset.is_null() || side.file.ops.is_seekable(), ESPIPE)?;
    }
    ensure(from.is_spliceable() && to.is_spliceable(), EINVAL)?;
    if let (Some(source), Some(target)) = (&from.pipe, &to.pipe) {
        ensure(!Rc::ptr_eq(source, target), EINVAL)?;
    }
    mode.blocks &= !from.is_nonblocking_pipe() && !to.is_nonblocking_pipe();
    let (len, mut done) = (len.min(i32::MAX as usize & !(PAGE_SIZE - 1)), 0);
    let copying = async {
        let mut goes_on = true;
        while goes_on && done < len && (done == 0 || !thread.is_interrupted()) {
            let (sides, wanted) = ((&mut from, &mut to), PAGE_SIZE.min(len - done));
            let (moved, has_more) = copy_page(thread, sides, done, wanted, mode).await?;
            (done, goes_on) = (done + moved, has_more);
            checkpoint().await;
        }
        Ok(())
    };
    let result: Result = copying.await;
    for side in [from, to] {
        side.offset
            .write_optional(thread, side.position() as i64)
            .await?;
    }
    if done == 0 {
        result.and(Ok(0))
    } else {
        Ok(done)
    }
}

pub async fn sendfile(
    thread: &Thread,
    to: Fd,
    from: Fd,
    offset: UserPtr<i64>,
    len: usize,
) -> Result<usize> {
    let from = Side::new(thread, from, offset, Access::READ).await?;
    let to = Side::new(thread, to, UserPtr::new(0), Access::WRITE).await?;
    let is_possible = match to.pipe {
        Some(_) => from.pipe.is_none(),
        None => from.file.ops.is_seekable() && !to.is_appending(),
    };
    ensure(is_possible, EINVAL)?;
    copy(thread, from, to, len, Mode::MOVE).await
}

pub async fn splice(
    thread: &Thread,
    from: Fd,
    from_offset: UserPtr<i64>,
    to: Fd,
    to_offset: UserPtr<i64>,
    len: usize,
    flags: u32,
) -> Result<usize> {
    if len == 0 {
        return Ok(0);
    }
    let mode = Mode::from_splice_flags(flags, true)?;
    let from = Side::new(thread, from, from_offset, Access::READ).await?;
    let to = Side::new(thread, to, to_offset, Access::WRITE).await?;
    ensure(
        to.pipe.is_some() || from.pipe.is_some() && !to.is_appending(),
        EINVAL,
    )?;
    copy(thread, from, to, len, mode).await
}

pub async fn tee(thread: &Thread, from: Fd, to: Fd, len: usize, flags: u32) -> Result<usize> {
    let mode = Mode::from_splice_flags(flags, false)?;
    let from = Side::new(thread, from, UserPtr::new(0), Access::READ).await?;
    let to = Side::new(thread, to, UserPtr::new(0), Access::WRITE).await?;
    ensure(from.pipe.is_some() && to.pipe.is_some(), EINVAL)?;
    copy(thread, from, to, len, mode).await
}

/// It copies, as `readv` or `writev` does, but waits only until some bytes can move.
pub async fn vmsplice(
    thread: &Thread,
    fd: Fd,
    vector: UserPtr<IoVec>,
    count: usize,
    flags: u32,
) -> Result<usize> {
    let Mode { blocks, .. } = Mode::from_splice_flags(flags, true)?;
    let file = thread.process.files.get(fd)?;
    let segments = segments(thread, vector, count).await?;
    let mut transfer = Transfer::new(thread, &segments)?;
    transfer.flags = linux::O_NONBLOCK;
    let pipe = &file.ops_as::<End>().ok_or(EBADF)?.pipe;
    let direction = match file.access.contains(Access::WRITE) {
        true => Access::WRITE,
        false => Access::READ,
    };
    loop {
        match file.transfer(transfer.clone(), direction, None).await {
            Err(error) if error == EAGAIN && blocks => {}
            result => return result,
        }
        match direction {
            Access::READ => pipe.wait_for_bytes(thread, true).await?,
            _ => pipe.wait_for_room(thread, true, PAGE_SIZE).await?,
        }
    }
}

pub async fn copy_file_range(
    thread: &Thread,
    from: Fd,
    from_offset: UserPtr<i64>,
    to: Fd,
    to_offset: UserPtr<i64>,
    len: usize,
    flags: u32,
) -> Result<usize> {
    let from = Side::new(thread, from, from_offset, Access::READ).await?;
    let to = Side::new(thread, to, to_offset, Access::WRITE).await?;
    let [source, target] = [&from, &to].map(|side| side.file.path.metadata());
    ensure(source.file_type != FileType::Directory, EISDIR)?;
    ensure(
        flags == 0 && from.file.is_regular() && to.file.is_regular(),
        EINVAL,
    )?;
    ensure(!to.is_appending(), EBADF)?;
    ensure(
        Rc::ptr_eq(
            &from.file.path.vnode().superblock,
            &to.file.path.vnode().superblock,
        ),
        EXDEV,
    )?;
    let len = source.size.saturating_sub(from.position()).min(len as u64);
    ensure(
        source.inode != target.inode || from.position().abs_diff(to.position()) >= len,
        EINVAL,
    )?;
    copy(thread, from, to, len as usize, Mode::MOVE).await
}
