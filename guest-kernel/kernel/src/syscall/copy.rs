//! Moving bytes from one file to another.

use super::prelude::*;
use crate::memory;
use crate::vfs::Transfer;

/// A file, and where the caller keeps its position if that is not the file's own.
struct Side {
    file: Rc<File>,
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
}

/// Copies from a regular file, a page at a time.
async fn copy(thread: &Thread, mut from: Side, mut to: Side, len: usize) -> Result<usize> {
    let mut done = 0;
    let copying = async {
        while done < len.min(i32::MAX as usize & !(PAGE_SIZE - 1))
            && (done == 0 || !thread.is_interrupted())
        {
            let (frame, wanted) = (memory::frame().await?, (len - done).min(PAGE_SIZE));
            let reading = Transfer::with_frame(thread, &frame, wanted);
            let len = from
                .file
                .transfer(reading, Access::READ, Some(from.position()))
                .await?;
            let writing = Transfer::with_frame(thread, &frame, len);
            let moved = to
                .file
                .transfer(writing, Access::WRITE, to.position)
                .await?;
            done += moved;
            to.position = to.position.map(|position| position + moved as u64);
            match &mut from.position {
                Some(position) => *position += moved as u64,
                None => from
                    .file
                    .position
                    .update(|position| position + moved as u64),
            }
            if moved < wanted {
                break;
            }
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
    ensure(from.file.is_regular() && !to.is_appending(), EINVAL)?;
    copy(thread, from, to, len).await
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
    copy(thread, from, to, len as usize).await
}
