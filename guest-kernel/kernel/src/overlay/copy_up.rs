//! Giving a lower file an upper copy.

use super::Merged;
use crate::memory;
use crate::prelude::*;
use crate::vfs::{Attributes, Caller, FileType, Inode, Link, Metadata, NewInode};

impl Merged {
    /// Its upper file, which is made if need be.
    pub(super) async fn copy_up(&self) -> Result<&Rc<dyn Inode>> {
        self.copy_up_for(None, u64::MAX).await
    }

    /// The same, with at most so many bytes, unless `caller` is killed meanwhile.
    pub(super) async fn copy_up_for(
        &self,
        caller: Option<&dyn Caller>,
        most: u64,
    ) -> Result<&Rc<dyn Inode>> {
        let above = |file: &Rc<Self>| Some(file.place.borrow().as_ref()?.0.clone());
        let chain: Vec<_> = core::iter::successors(Some(self.shared()), above).collect();
        for file in chain.into_iter().rev() {
            let _copying = file.copying.acquire().await;
            if file.upper.get().is_none() {
                Box::pin(file.copy(caller, most)).await?;
            }
        }
        Ok(self.upper.get().expect("it has been copied"))
    }

    /// The folder that it is in has been copied.
    async fn copy(&self, caller: Option<&dyn Caller>, most: u64) -> Result {
        let (lower, place) = (self.top(), self.place.borrow().clone());
        let file = lower.metadata();
        let target = match file.file_type {
            FileType::Symlink => match lower.read_link(None).await? {
                Link::Text(target) => target,
                Link::Direct(_) => return Err(EXDEV),
            },
            _ => Vec::new(),
        };
        let Metadata {
            file_type,
            permissions,
            uid,
            gid,
            device,
            ..
        } = file;
        let new = NewInode {
            file_type,
            permissions,
            uid,
            gid,
            device,
            target: &target,
            is_opened: false,
        };
        let times = Attributes {
            accessed: Some(file.accessed),
            modified: Some(file.modified),
            ..Attributes::default()
        };
        let upper_folder = |folder: &Self| folder.upper.get().cloned().ok_or(ENOENT);

        if file_type != FileType::Regular {
            let (folder, name) = place.ok_or(ENOENT)?;
            let _changing = folder.begin_change().await;
            ensure(self.place.borrow().is_some(), ENOENT)?;
            let copy = upper_folder(&folder)?.create(Some(&name), new).await?;
            self.set_upper(copy.clone());
            return copy.set_attributes(times).await;
        }

        // It gets its name only once it is whole. One that has been deleted gets none.
        let near = place
            .as_ref()
            .map_or(Ok(self.fs.upper.clone().root()), |it| upper_folder(&it.0))?;
        let copy = near.create(None, new).await?;
        let finish = async {
            copy_data(lower, copy.clone(), caller, most).await?;
            copy.set_attributes(times).await?;
            if let Some((folder, name)) = &place {
                let _changing = folder.begin_change().await;
                if self.place.borrow().is_some() {
                    near.link(name, copy.clone()).await?;
                }
            }
            Ok::<_, Error>(())
        };
        finish.await.inspect_err(|_| copy.clone().release())?;
        self.set_upper(copy);
        Ok(())
    }
}

async fn copy_data(
    from: Rc<dyn Inode>,
    to: Rc<dyn Inode>,
    caller: Option<&dyn Caller>,
    most: u64,
) -> Result {
    let (from, to) = (
        from.open(None, linux::O_RDONLY).await?,
        to.open(None, linux::O_WRONLY).await?,
    );
    let (from, to) = from.cache().zip(to.cache()).ok_or(EXDEV)?;
    ensure(from.size().min(most) <= to.max_size(), EFBIG)?;
    let _writing = to.writing.acquire().await;
    for index in 0..from.size().min(most).div_ceil(PAGE) {
        ensure(!caller.is_some_and(|caller| caller.is_abandoned()), EINTR)?;
        let Some(bytes) = from.bytes_at(index * PAGE).await? else {
            break;
        };
        let page = memory::frame().await?;
        page.copy_from(0, &bytes.frame, bytes.range.clone());
        to.put(index, page, bytes.range).await?;
        from.read_ahead(index);
        crate::sched::checkpoint().await;
    }
    to.write_out().await;
    to.take_failure()
}
