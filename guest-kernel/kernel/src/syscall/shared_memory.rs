//! `memfd_create`, and System V shared memory.

use redline_machine::{Page, Permissions};

use super::descriptors::install;
use super::prelude::*;
use crate::ipc::shm;
use crate::memory::{Backing, Placement};
use crate::tmpfs;
use crate::vfs::NewInode;

const IPC_CREAT: u32 = 0o1000;
const IPC_EXCL: u32 = 0o2000;
const IPC_RMID: u32 = 0;
const IPC_SET: u32 = 1;
const IPC_STAT: u32 = 2;
const SHM_DEST: u32 = 0o1000;
const SHM_HUGETLB: u32 = 0o4000;
const SHM_RDONLY: u32 = 0o10000;
const SHM_RND: u32 = 0o20000;
const SHM_REMAP: u32 = 0o40000;
const SHM_EXEC: u32 = 0o100000;

/// `struct shmid64_ds`.
#[derive(Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Status {
    key: i32,
    owners: [u32; 4],
    mode: u32,
    sequence: [u64; 3],
    size: u64,
    times: [u64; 3],
    creator: u32,
    last_user: u32,
    attachments: u64,
    unused: [u64; 2],
}

pub async fn memfd_create(thread: &Thread, name: UserPtr<u8>, flags: u32) -> Result<Fd> {
    const LONGEST: usize = 249;
    let name = name.read_string(thread, LONGEST + 1).await?;
    ensure(
        flags & !(linux::MFD_CLOEXEC | linux::MFD_ALLOW_SEALING) == 0 && name.len() <= LONGEST,
        EINVAL,
    )?;
    let description = format!("/memfd:{} (deleted)", String::from_utf8_lossy(&name));
    let ((fs, mount), who) = (&thread.system.memory_files, thread.credentials());
    let (file_type, permissions, uid, gid) = (FileType::Regular, 0o777, who.uid.fs, who.gid.fs);
    let inode = fs.memory_file(NewInode {
        file_type,
        permissions,
        uid,
        gid,
        ..NewInode::default()
    })?;
    let path = mount.unnamed(inode, description.as_bytes());
    let file = File::open(thread, path, linux::O_RDWR | linux::O_LARGEFILE).await?;
    if let Some(data) = file.ops_as::<tmpfs::Data>() {
        data.seals.set(flag_if(
            flags & linux::MFD_ALLOW_SEALING == 0,
            linux::F_SEAL_SEAL,
        ));
    }
    install(
        thread,
        file,
        flag_if(flags & linux::MFD_CLOEXEC != 0, linux::O_CLOEXEC),
    )
}

pub async fn shmget(thread: &Thread, key: i32, size: u64, flags: u32) -> Result<i32> {
    if let Some(id) = thread.system.state.ipc.segments.find(key) {
        ensure(
            flags & (IPC_CREAT | IPC_EXCL) != IPC_CREAT | IPC_EXCL,
            EEXIST,
        )?;
        return thread
            .system
            .state
            .ipc
            .segments
            .with_segment(id, |segment| {
                ensure(size <= segment.size, EINVAL).and(Ok(id))
            });
    }
    ensure(key == shm::PRIVATE || flags & IPC_CREAT != 0, ENOENT)?;
    ensure(size > 0, EINVAL)?;
    ensure(flags & SHM_HUGETLB == 0, ENOMEM)?;
    super::memory::check_plausible(size.div_ceil(PAGE))?;
    thread.system.state.ipc.segments.create(
        key,
        size,
        flags & 0o777,
        thread.pid(),
        &thread.system.persistent,
    )
}

pub async fn shmat(thread: &Thread, id: i32, address: u64, flags: u32) -> Result<u64> {
    let has = |flag| flags & flag != 0;
    let (source, size) = thread
        .system
        .state
        .ipc
        .segments
        .with_segment(id, |segment| Ok((segment.memory()?, segment.size)))?;
    ensure(has(SHM_RND) || address.is_multiple_of(PAGE), EINVAL)?;
    let placement = match Page::containing(address) {
        Page(0) => ensure(!has(SHM_REMAP), EINVAL).and(Ok(Placement::ANYWHERE))?,
        page if has(SHM_REMAP) => Placement::Over(page),
        page => Placement::Exactly(page),
    };
    let permissions = Permissions {
        read: true,
        write: !has(SHM_RDONLY),
        execute: has(SHM_EXEC),
    };
    let backing = Some(Backing {
        may_write: permissions.write,
        ..Backing::new(source, true)
    });
    let start = thread
        .space()
        .map(placement, size.div_ceil(PAGE), permissions, backing)
        .await;
    start
        .map(Page::address)
        .map_err(|error| if error == EEXIST { EINVAL } else { error })
}

pub async fn shmdt(thread: &Thread, address: u64) -> Result {
    let (space, start) = (thread.space(), super::memory::pages(address, PAGE)?);
    let area = space.first_area_in(start.clone()).ok_or(EINVAL)?;
    let pages = area
        .source(start.start)
        .filter(|(_, index)| *index == 0)
        .and_then(|(source, _)| thread.system.state.ipc.segments.pages_of(source));
    space
        .unmap(start.start..start.start + pages.ok_or(EINVAL)?)
        .await
}

pub async fn shmctl(thread: &Thread, id: i32, command: u32, status: UserPtr<Status>) -> Result {
    match command {
        IPC_RMID => thread
            .system
            .state
            .ipc
            .segments
            .with_segment(id, |segment| {
                segment.remove();
                Ok(())
            }),
        IPC_SET => {
            let mode = status.read(thread).await?.mode & 0o777;
            thread
                .system
                .state
                .ipc
                .segments
                .with_segment(id, |segment| {
                    segment.mode = mode;
                    Ok(())
                })
        }
        IPC_STAT => {
            let describe = |segment: &mut shm::Segment| {
                Ok(Status {
                    key: segment.key,
                    mode: segment.mode | if segment.removed { SHM_DEST } else { 0 },
                    size: segment.size,
                    creator: segment.creator.0,
                    attachments: segment.attachments() as u64,
                    ..Status::default()
                })
            };
            status
                .write(
                    thread,
                    thread
                        .system
                        .state
                        .ipc
                        .segments
                        .with_segment(id, describe)?,
                )
                .await
        }
        _ => Err(EINVAL),
    }
}
