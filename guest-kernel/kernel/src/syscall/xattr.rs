//! Extended attributes.

use super::names::find;
use super::prelude::*;

/// How a call names its file.
#[derive(Clone, Copy)]
pub enum By {
    Path,
    /// A path, whose last link is not followed.
    Link,
    Descriptor,
}

async fn file(thread: &Thread, by: By, argument: u64) -> Result<Path> {
    match by {
        By::Path => find(thread, Fd::WORKDIR, UserPtr::new(argument), 0).await,
        By::Link => {
            find(
                thread,
                Fd::WORKDIR,
                UserPtr::new(argument),
                linux::AT_SYMLINK_NOFOLLOW,
            )
            .await
        }
        By::Descriptor => Ok(thread.process.files.get(Fd(argument as i32))?.path.clone()),
    }
}

async fn read_name(thread: &Thread, name: UserPtr<u8>) -> Result<Vec<u8>> {
    const LONGEST: usize = linux::XATTR_NAME_MAX as usize;
    let name = name.read_string(thread, LONGEST + 1).await?;
    ensure((1..=LONGEST).contains(&name.len()), ERANGE).and(Ok(name))
}

/// With no room at all, the caller is only told how much it needs.
async fn answer(thread: &Thread, bytes: &[u8], out: UserPtr<u8>, room: usize) -> Result<usize> {
    if room > 0 {
        ensure(bytes.len() <= room, ERANGE)?;
        out.write_array(thread, bytes).await?;
    }
    Ok(bytes.len())
}

pub async fn get(
    thread: &Thread,
    by: By,
    target: u64,
    name: UserPtr<u8>,
    out: UserPtr<u8>,
    room: usize,
) -> Result<usize> {
    let (file, name) = (
        file(thread, by, target).await?,
        read_name(thread, name).await?,
    );
    answer(thread, &file.xattr(thread, &name).await?, out, room).await
}

pub async fn list(
    thread: &Thread,
    by: By,
    target: u64,
    out: UserPtr<u8>,
    room: usize,
) -> Result<usize> {
    let names = file(thread, by, target).await?.xattr_names(thread).await?;
    let bytes: Vec<_> = names
        .into_iter()
        .flat_map(|name| name.into_iter().chain([0]))
        .collect();
    answer(thread, &bytes, out, room).await
}

pub async fn set(
    thread: &Thread,
    by: By,
    target: u64,
    name: UserPtr<u8>,
    value: UserPtr<u8>,
    len: usize,
    flags: u32,
) -> Result {
    let exists = match flags {
        0 => None,
        linux::XATTR_CREATE | linux::XATTR_REPLACE => Some(flags == linux::XATTR_REPLACE),
        _ => return Err(EINVAL),
    };
    let (file, name) = (
        file(thread, by, target).await?,
        read_name(thread, name).await?,
    );
    ensure(len <= linux::XATTR_SIZE_MAX as usize, E2BIG)?;
    let value = value.read_array(thread, len).await?;
    file.set_xattr(thread, &name, Some(&value), exists).await
}

pub async fn remove(thread: &Thread, by: By, target: u64, name: UserPtr<u8>) -> Result {
    let (file, name) = (
        file(thread, by, target).await?,
        read_name(thread, name).await?,
    );
    file.set_xattr(thread, &name, None, Some(true)).await
}
