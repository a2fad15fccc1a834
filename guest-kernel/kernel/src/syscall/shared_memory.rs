//! `memfd_create`, and System V shared memory.

use redline_machine::{Page, Permissions};

use super::descriptors::install;
use super::ipc::{Command, IPC_INFO, give_info};
use super::prelude::*;
use crate::ipc::shm::{self, Segment};
use crate::ipc::{Kind, Object};
use crate::memory::Placement;
use crate::tmpfs;
use crate::vfs::NewInode;

const SHM_HUGETLB: u32 = 0o4000;
const SHM_RDONLY: u32 = 0o10000;
const SHM_RND: u32 = 0o20000;
const SHM_REMAP: u32 = 0o40000;
const SHM_EXEC: u32 = 0o100000;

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
    let create = || {
        ensure(size > 0, EINVAL)?;
        ensure(flags & SHM_HUGETLB == 0, ENOMEM)?;
        super::memory::check_plausible(size.div_ceil(PAGE))?;
        Segment::new(size, thread.pid(), &thread.system.persistent)
    };
    let (segments, who) = (&thread.system.state.ipc.segments, thread.credentials());
    segments.get_or_create(&who, key, flags, |it| size <= it.size, create)
}

pub async fn shmat(thread: &Thread, id: i32, address: u64, flags: u32) -> Result<u64> {
    let (ipc, has) = (&thread.system.state.ipc, |flag| flags & flag != 0);
    ensure(has(SHM_RND) || address.is_multiple_of(PAGE), EINVAL)?;
    let placement = match Page::containing(address) {
        Page(0) if has(SHM_REMAP) => return Err(EINVAL),
        _ if address == 0 => Placement::ANYWHERE,
        page if has(SHM_REMAP) => Placement::Over(page),
        page => Placement::Exactly(page),
    };
    let permissions = Permissions {
        read: true,
        write: !has(SHM_RDONLY),
        execute: has(SHM_EXEC),
    };
    let wanted = linux::R_OK
        | flag_if(permissions.write, linux::W_OK)
        | flag_if(permissions.execute, linux::X_OK);
    let (segment, space) = (ipc.segments.get(id)?, thread.space());
    segment.check_access(&thread.credentials(), wanted)?;
    let backing = Some(shm::backing(ipc, &segment, permissions.write));
    let start = space.map(placement, segment.pages(), permissions, backing);
    let start = (start.await).map_err(|error| if error == EEXIST { EINVAL } else { error })?;
    segment.note_attach(thread.pid());
    Ok(start.address())
}

pub async fn shmdt(thread: &Thread, address: u64) -> Result {
    shm::detach(thread, super::memory::pages(address, PAGE)?.start).await
}

pub async fn shmctl(thread: &Thread, id: i32, command: u32, address: u64) -> Result<i32> {
    const SHM_STAT: u32 = 13;
    const SHM_INFO: u32 = 14;
    const SHM_STAT_ANY: u32 = 15;

    ensure(id >= 0, EINVAL)?;
    let segments = &thread.system.state.ipc.segments;
    match command {
        IPC_INFO => {
            // `struct shminfo64`.
            let (pages, most) = (thread.system.persistent.limit(), Segment::MOST);
            let info = [pages * PAGE_SIZE, 1, most, most, pages, 0, 0, 0, 0];
            give_info(thread, segments, address, info.as_bytes()).await
        }
        SHM_INFO => {
            // `struct shm_info`.
            let mut info = [segments.count() as u64, 0, 0, 0, 0, 0];
            let add = |segment: &Object<Segment>| {
                let [resident, swapped] = segment.memory.resident_and_swapped();
                info[1] += segment.pages();
                info[2] += resident;
                info[3] += swapped;
            };
            segments.for_each(add).await;
            give_info(thread, segments, address, info.as_bytes()).await
        }
        _ => {
            let command = Command::new(command, SHM_STAT, SHM_STAT_ANY)?;
            command.run(thread, segments, id, address).await
        }
    }
}
