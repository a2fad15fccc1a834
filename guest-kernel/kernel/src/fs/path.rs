//! Following paths.

use super::{Kind, Link, Place, root};
use crate::prelude::*;
use crate::process::Process;
use crate::sched::checkpoint;

/// How many symbolic links one path may lead through.
pub const MOST_LINKS: u32 = 40;

fn names(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
        .filter(|name| !name.is_empty())
}

/// Makes `path` absolute and plain by its spelling alone.
pub fn absolute(workdir: &Place, path: &[u8]) -> Vec<u8> {
    let start = if path.starts_with(b"/") {
        Vec::new()
    } else {
        workdir.path()
    };
    let mut kept = vec![b"".as_slice()];
    for name in names(&start).chain(names(path)) {
        match name {
            b"." => {}
            b".." => kept.truncate((kept.len() - 1).max(1)),
            _ => kept.push(name),
        }
    }
    kept.join(&b'/')
}

/// Finds the file at `path`, which if relative starts at `start`. A link at its end is followed
/// only if `follow` is set.
pub async fn resolve(
    caller: &Process,
    start: Rc<Place>,
    path: &[u8],
    follow: bool,
) -> Result<Rc<Place>> {
    // The names still to be followed, last first.
    let mut remaining = Vec::new();
    let push = |remaining: &mut Vec<Vec<u8>>, from: Rc<Place>, path: &[u8]| {
        ensure(!path.is_empty(), ENOENT)?;
        remaining.extend(path.ends_with(b"/").then(|| b".".to_vec()));
        remaining.extend(names(path).rev().map(<[u8]>::to_vec));
        Result::<_>::Ok(if path.starts_with(b"/") { root() } else { from })
    };
    let mut place = push(&mut remaining, start, path)?;
    let mut links = 0;
    while let Some(name) = remaining.pop() {
        if place.kind() == Kind::Folder {
            caller.check_access(&place.node.metadata(), linux::X_OK)?;
        }
        let next = place.child(&name).await?;
        place = if next.kind() == Kind::Symlink && (follow || !remaining.is_empty()) {
            links += 1;
            ensure(links <= MOST_LINKS, ELOOP)?;
            match next.node.read_link(caller).await? {
                Link::Path(target) => push(&mut remaining, place, &target)?,
                Link::Direct(target) => target,
            }
        } else {
            next
        };
        checkpoint().await;
    }
    Ok(place)
}

pub async fn resolve_folder(caller: &Process, start: Rc<Place>, path: &[u8]) -> Result<Rc<Place>> {
    let place = resolve(caller, start, path, true).await?;
    ensure(place.kind() == Kind::Folder, ENOTDIR)?;
    Ok(place)
}

/// Finds the folder that holds the last name in `path`, and returns both.
pub async fn resolve_parent<'a>(
    caller: &Process,
    start: Rc<Place>,
    path: &'a [u8],
) -> Result<(Rc<Place>, &'a [u8])> {
    ensure(!path.is_empty(), ENOENT)?;
    let Some(last) = path.iter().rposition(|&byte| byte != b'/') else {
        return Ok((root(), b"."));
    };
    let split = path[..last]
        .iter()
        .rposition(|&byte| byte == b'/')
        .map_or(0, |slash| slash + 1);
    let folder = if split == 0 { b"." } else { &path[..split] };
    Ok((
        resolve_folder(caller, start, folder).await?,
        &path[split..=last],
    ))
}
