//! Making, copying, closing and controlling descriptors.

use linux_raw_sys::ioctl::{FIOASYNC, FIOCLEX, FIONBIO, FIONCLEX, FIONREAD};

use linux_raw_sys::ioctl::{SIOCATMARK, TIOCOUTQ};

use super::prelude::*;
use crate::pipe::{End, Pipe};
use crate::process::signal::owner::FileOwner;
use crate::socket::{SocketFile, SocketType, interfaces};
use crate::tmpfs;
use crate::vfs::FileOps;

/// Gives an open file the lowest free descriptor. Of `flags` only `O_CLOEXEC` counts.
pub(super) fn install(thread: &Thread, file: Rc<File>, flags: u32) -> Result<Fd> {
    thread
        .process
        .files
        .insert(thread, 0, file, flags & linux::O_CLOEXEC != 0)
}

/// [`install`], for an object of the kernel's that `/proc` calls `name`.
pub(super) fn install_object(
    thread: &Thread,
    object: Rc<dyn FileOps>,
    name: &str,
    flags: u32,
) -> Result<Fd> {
    let path = Path::anonymous(thread, FileType::Anonymous, &format!("anon_inode:{name}"));
    install(
        thread,
        File::new(path, object, Access::all(), file_flags(flags)?),
        flags,
    )
}

/// Installs both files and gives the caller their descriptors, or else neither.
pub(super) async fn install_pair(
    thread: &Thread,
    files: [Rc<File>; 2],
    flags: u32,
    fds: UserPtr<i32>,
) -> Result {
    let mut installed = Vec::new();
    let result = async {
        for file in files {
            installed.push(install(thread, file, flags)?.0);
        }
        fds.write_array(thread, &installed).await
    };
    result.await.inspect_err(|_| {
        installed
            .iter()
            .for_each(|&fd| _ = thread.process.files.close(Fd(fd)))
    })
}

/// Checks the flags of a call that makes a file, which may be `O_CLOEXEC` and `O_NONBLOCK`.
pub(super) fn file_flags(flags: u32) -> Result<u32> {
    ensure(flags & !(linux::O_CLOEXEC | linux::O_NONBLOCK) == 0, EINVAL).and(Ok(flags))
}

pub async fn close(thread: &Thread, fd: Fd) -> Result {
    thread.process.files.close(fd)
}

pub async fn close_range(thread: &Thread, first: u32, last: u32, flags: u32) -> Result {
    const CLOSE_RANGE_UNSHARE: u32 = 2;
    const CLOSE_RANGE_CLOEXEC: u32 = 4;
    // Only threads share descriptors, so a process with one has nothing to unshare.
    let flags = flags
        & !flag_if(
            thread.process.threads.borrow().len() == 1,
            CLOSE_RANGE_UNSHARE,
        );
    ensure(first <= last && flags & !CLOSE_RANGE_CLOEXEC == 0, EINVAL)?;
    let files = &thread.process.files;
    let in_range = |fd: Fd| (first..=last).contains(&(fd.0 as u32));
    match flags {
        0 => files.close_where(|fd, _| in_range(fd)).await,
        _ => files
            .numbers()
            .filter(|&fd| in_range(fd))
            .for_each(|fd| _ = files.set_close_on_exec(fd, true)),
    }
    Ok(())
}

pub async fn dup(thread: &Thread, fd: Fd) -> Result<Fd> {
    install(thread, thread.process.files.get_any(fd)?, 0)
}

pub async fn dup2(thread: &Thread, old: Fd, new: Fd) -> Result<Fd> {
    match old == new {
        true => thread.process.files.get_any(old).map(|_| new),
        false => dup3(thread, old, new, 0).await,
    }
}

pub async fn dup3(thread: &Thread, old: Fd, new: Fd, flags: u32) -> Result<Fd> {
    ensure(old != new && flags & !linux::O_CLOEXEC == 0, EINVAL)?;
    let process = &thread.process;
    process
        .files
        .replace(thread, new, process.files.get_any(old)?, flags != 0)?;
    Ok(new)
}

pub async fn pipe(thread: &Thread, fds: UserPtr<i32>, flags: u32) -> Result {
    let ends = Pipe::new().files(thread, [Access::READ, Access::WRITE], file_flags(flags)?);
    install_pair(thread, ends, flags, fds).await
}

/// Changes a file's status flags.
fn set_flags(thread: &Thread, fd: Fd, flags: u32) -> Result<usize> {
    let file = thread.process.files.get(fd)?;
    if flags & !file.flags() & linux::O_NOATIME != 0 {
        file.path.metadata().check_owner(&thread.credentials())?;
    }
    if flags & linux::FASYNC != 0 {
        FileOwner::of(thread, &file).listen(&file, fd)?;
    }
    file.set_flags(flags);
    Ok(0)
}

pub async fn fcntl(thread: &Thread, fd: Fd, command: u32, address: u64) -> Result<usize> {
    let argument = address as u32;
    let files = &thread.process.files;
    let file = files.get_any(fd)?;
    let pipe = || {
        file.ops_as::<End>()
            .map(|end| end.pipe.clone())
            .ok_or(EBADF)
    };
    let memory = || file.ops_as::<tmpfs::Data>().ok_or(EINVAL);
    match command {
        linux::F_DUPFD | linux::F_DUPFD_CLOEXEC => {
            ensure(
                u64::from(argument) < thread.limit(linux::RLIMIT_NOFILE),
                EINVAL,
            )?;
            Ok(files
                .insert(
                    thread,
                    argument as usize,
                    file,
                    command == linux::F_DUPFD_CLOEXEC,
                )?
                .0 as usize)
        }
        linux::F_GETFD => files.close_on_exec(fd).map(usize::from),
        linux::F_SETFD => files
            .set_close_on_exec(fd, argument & linux::FD_CLOEXEC != 0)
            .map(|()| 0),
        linux::F_GETFL => Ok(file.flags() as usize),
        linux::F_SETFL => set_flags(thread, fd, argument),
        linux::F_SETOWN..=linux::F_GETSIG
        | linux::F_SETOWN_EX
        | linux::F_GETOWN_EX
        | linux::F_NOTIFY => super::owner::fcntl(thread, fd, command, address).await,
        linux::F_ADD_SEALS if !file.access.contains(Access::WRITE) => Err(EPERM),
        linux::F_GETLK..=linux::F_SETLKW | linux::F_OFD_GETLK..=linux::F_OFD_SETLKW => {
            super::locks::fcntl(thread, fd, command, UserPtr::new(address))
                .await
                .and(Ok(0))
        }
        linux::F_GET_SEALS => Ok(memory()?.seals.get() as usize),
        linux::F_ADD_SEALS => memory()?
            .add_seals(argument, file.path.vnode().is_mapped_for_writing())
            .and(Ok(0)),
        linux::F_GETPIPE_SZ => Ok(pipe()?.capacity()),
        linux::F_SETPIPE_SZ if address > 1 << 31 => pipe().and(Err(EINVAL)),
        linux::F_SETPIPE_SZ => pipe()?
            .set_capacity(argument as usize)
            .and(Ok(pipe()?.capacity())),
        _ => Err(EINVAL),
    }
}

pub async fn ioctl(thread: &Thread, fd: Fd, request: u32, argument: u64) -> Result<usize> {
    let file = thread.process.files.get(fd)?;
    if request == FIONREAD {
        file.ops.follow_size().await?;
    }
    match request {
        FIONREAD if let Some(left) = file.readable() => UserPtr::new(argument)
            .write(thread, left as u32)
            .await
            .and(Ok(0)),
        FIOCLEX | FIONCLEX => thread
            .process
            .files
            .set_close_on_exec(fd, request == FIOCLEX)
            .and(Ok(0)),
        FIONBIO | FIOASYNC => {
            let flag = if request == FIONBIO {
                linux::O_NONBLOCK
            } else {
                linux::FASYNC
            };
            let on = UserPtr::<i32>::new(argument).read(thread).await? != 0;
            set_flags(thread, fd, file.flags() & !flag | flag_if(on, flag))
        }
        // There is no urgent data, so a stream is never at its mark.
        SIOCATMARK
            if file
                .ops_as::<SocketFile>()
                .is_some_and(|it| it.0.common().socket_type == SocketType::Stream) =>
        {
            UserPtr::<i32>::new(argument)
                .write(thread, 0)
                .await
                .and(Ok(0))
        }
        TIOCOUTQ if let Some(unsent) = file.ops_as::<SocketFile>().and_then(|it| it.0.unsent()) => {
            UserPtr::new(argument)
                .write(thread, unsent as u32)
                .await
                .and(Ok(0))
        }
        _ if file.ops_as::<SocketFile>().is_some() => {
            interfaces::ioctl(thread, thread.system.interfaces, request, argument)
                .await
                .and(Ok(0))
        }
        _ => {
            file.ops
                .ioctl(thread, file.flags(), request, argument)
                .await
        }
    }
}
