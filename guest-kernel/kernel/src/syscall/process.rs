//! Starting, replacing, ending and waiting for processes.

use super::prelude::*;
use crate::sched::{Wait, Waiting};
use redline_abi::report::Exit;

use super::time::{Timeval, UserTime};
use crate::memory::{self};
use crate::process::{
    self, Children, CloneOptions, Event, Invocation, Process, Sharing, TICK, Usage,
};
use crate::signal::{RawSigInfo, Signal};

/// `struct clone_args`, as far as this kernel knows it.
#[derive(Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct CloneArguments {
    flags: u64,
    pidfd: u64,
    child_id_at: u64,
    parent_id_at: u64,
    exit_signal: u64,
    stack: u64,
    stack_size: u64,
    thread_pointer: u64,
}

async fn clone_with(thread: &Thread, arguments: CloneArguments) -> Result<Pid> {
    /// All of these make a thread. A process can share only its memory.
    const THREAD: u32 = linux::CLONE_VM
        | linux::CLONE_FS
        | linux::CLONE_FILES
        | linux::CLONE_SIGHAND
        | linux::CLONE_THREAD;
    const OPTIONS: u32 = linux::CLONE_VFORK
        | linux::CLONE_PIDFD
        | linux::CLONE_SETTLS
        | linux::CLONE_PARENT_SETTID
        | linux::CLONE_CHILD_SETTID
        | linux::CLONE_CHILD_CLEARTID
        // These govern what this kernel does not have.
        | linux::CLONE_SYSVSEM
        | linux::CLONE_DETACHED
        | linux::CLONE_UNTRACED
        | linux::CLONE_IO;
    let CloneArguments {
        flags,
        stack,
        stack_size,
        ..
    } = arguments;
    let sharing = match u32::try_from(flags & !(u64::from(OPTIONS) | linux::CLONE_CLEAR_SIGHAND)) {
        Ok(0) => Sharing::Copy,
        Ok(linux::CLONE_VM) => Sharing::SameMemory,
        Ok(THREAD) => Sharing::Thread,
        _ => return Err(EINVAL),
    };
    let has = |flag: u32| flags & u64::from(flag) != 0;
    let pointer = |flag, address| UserPtr::new(if has(flag) { address } else { 0 });
    ensure(
        sharing != Sharing::Thread || !has(linux::CLONE_VFORK | linux::CLONE_PIDFD),
        EINVAL,
    )?;
    let options = CloneOptions {
        sharing,
        vfork: has(linux::CLONE_VFORK),
        exit_signal: Signal::optional(arguments.exit_signal.try_into().map_err(|_| EINVAL)?)?,
        reset_handlers: flags & linux::CLONE_CLEAR_SIGHAND != 0,
        stack: (stack != 0).then(|| stack.wrapping_add(stack_size)),
        thread_pointer: has(linux::CLONE_SETTLS).then_some(arguments.thread_pointer),
        parent_id_at: pointer(linux::CLONE_PARENT_SETTID, arguments.parent_id_at),
        child_id_at: pointer(linux::CLONE_CHILD_SETTID, arguments.child_id_at),
        clear_on_exit: pointer(linux::CLONE_CHILD_CLEARTID, arguments.child_id_at),
    };
    // The descriptor is made once the process exists, so what could stop that is ruled out first.
    let pidfd = has(linux::CLONE_PIDFD).then_some(UserPtr::<i32>::new(arguments.pidfd));
    if let Some(out) = pidfd {
        ensure(
            !has(linux::CLONE_PARENT_SETTID) || arguments.pidfd != arguments.parent_id_at,
            EINVAL,
        )?;
        thread.process.files.check_room(thread)?;
        out.write(thread, -1).await?;
    }
    let give_pidfd = async |child: &Rc<Process>| {
        if let Some(out) = pidfd
            && let Ok(fd) = super::pidfd::open_for(thread, child.clone(), 0)
        {
            _ = out.write(thread, fd.0).await;
        }
    };
    process::clone(thread, options, give_pidfd).await
}

pub async fn fork(thread: &Thread) -> Result<Pid> {
    clone(thread, linux::SIGCHLD, 0, 0, 0, 0).await
}

pub async fn vfork(thread: &Thread) -> Result<Pid> {
    clone(
        thread,
        linux::CLONE_VM | linux::CLONE_VFORK | linux::SIGCHLD,
        0,
        0,
        0,
        0,
    )
    .await
}

pub async fn clone(
    thread: &Thread,
    flags: u32,
    stack: u64,
    parent_id_at: u64,
    child_id_at: u64,
    thread_pointer: u64,
) -> Result<Pid> {
    let (flags, exit_signal) = (
        (flags & !linux::CSIGNAL).into(),
        (flags & linux::CSIGNAL).into(),
    );
    let arguments = CloneArguments {
        flags,
        exit_signal,
        stack,
        parent_id_at,
        pidfd: parent_id_at,
        child_id_at,
        thread_pointer,
        ..Default::default()
    };
    clone_with(thread, arguments).await
}

pub async fn clone3(
    thread: &Thread,
    arguments: UserPtr<CloneArguments>,
    size: usize,
) -> Result<Pid> {
    ensure(size <= PAGE_SIZE, E2BIG)?;
    let extra = size
        .checked_sub(size_of::<CloneArguments>())
        .ok_or(EINVAL)?;
    let extra = UserPtr::<u8>::new(arguments.at(1).address)
        .read_array(thread, extra)
        .await?;
    ensure(extra.iter().all(|&byte| byte == 0), E2BIG)?;
    let arguments = arguments.read(thread).await?;
    let is_thread = arguments.flags & u64::from(linux::CLONE_THREAD) != 0;
    ensure(
        (arguments.stack == 0) == (arguments.stack_size == 0)
            && !(is_thread && arguments.exit_signal != 0),
        EINVAL,
    )?;
    clone_with(thread, arguments).await
}

/// Reads a list of strings that ends with a null pointer, and takes their size from `room`.
async fn read_strings(
    thread: &Thread,
    list: UserPtr<u64>,
    room: &mut usize,
) -> Result<Vec<Vec<u8>>> {
    /// Linux's `MAX_ARG_STRLEN`.
    const LONGEST: usize = 32 * PAGE_SIZE;
    let mut strings: Vec<Vec<u8>> = Vec::new();
    while !list.is_null() {
        let string = UserPtr::<u8>::new(list.at(strings.len()).read(thread).await?);
        if string.is_null() {
            break;
        }
        // The list may be about to double.
        let size = size_of_val(strings.as_slice());
        memory::make_room_for_buffer(2 * size + strings.last().map_or(0, Vec::len)).await?;
        let string = string.read_string(thread, LONGEST).await?;
        ensure(string.len() < LONGEST, E2BIG)?;
        *room = room
            .checked_sub(string.len() + 1 + size_of::<u64>())
            .ok_or(E2BIG)?;
        strings.push(string);
        crate::sched::checkpoint().await;
    }
    Ok(strings)
}

pub async fn execve(
    thread: &Thread,
    folder: Fd,
    path: UserPtr<u8>,
    arguments: UserPtr<u64>,
    environment: UserPtr<u64>,
    flags: u32,
) -> Result {
    ensure(
        flags & !(linux::AT_EMPTY_PATH | linux::AT_SYMLINK_NOFOLLOW) == 0,
        EINVAL,
    )?;
    let found = super::names::find(thread, folder, path, flags).await?;
    ensure(found.file_type() != FileType::Symlink, ELOOP)?;
    // A script's interpreter needs a path by which to find it.
    let path = match path.read_path(thread).await? {
        path if folder == Fd::WORKDIR || path.starts_with(b"/") => path,
        path if path.is_empty() => format!("/dev/fd/{}", folder.0).into(),
        path => [format!("/dev/fd/{}/", folder.0).into(), path].concat(),
    };
    let mut room = process::MOST_ARGUMENT_BYTES;
    let invocation = Invocation {
        path,
        arguments: read_strings(thread, arguments, &mut room).await?,
        environment: read_strings(thread, environment, &mut room).await?,
    };
    process::exec(thread, invocation).await
}

pub async fn exit(thread: &Thread, status: u32) -> Result {
    thread.exit(status as u8);
    Ok(())
}

pub async fn exit_group(thread: &Thread, status: u32) -> Result {
    thread.process.begin_exit(Exit::Status(status as u8));
    Ok(())
}

/// `struct rusage`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Rusage {
    user: Timeval,
    system: Timeval,
    peak_resident_kib: u64,
    unused: [u64; 3],
    minor_faults: u64,
    major_faults: u64,
    uncounted: [u64; 8],
}

impl From<Usage> for Rusage {
    fn from(usage: Usage) -> Self {
        Self {
            user: Timeval::from_span(usage.user),
            system: Timeval::from_span(usage.cpu - usage.user),
            peak_resident_kib: usage.memory.peak_resident as u64 * PAGE / 1024,
            minor_faults: usage.memory.minor_faults,
            major_faults: usage.memory.major_faults,
            ..Self::new_zeroed()
        }
    }
}

/// The options that choose among threads and kinds of child, which are all alike here.
const WAIT_SCOPE: u32 = linux::__WALL | linux::__WCLONE | linux::__WNOTHREAD;

async fn wait(
    thread: &Thread,
    children: Children,
    options: u32,
    usage: UserPtr<Rusage>,
) -> Result<Option<(Rc<Process>, Event)>> {
    let has = |option| options & option != 0;
    let wanted = |event| match event {
        Event::Ended(_) => has(linux::WEXITED),
        Event::Stopped(_) => has(linux::WSTOPPED),
        Event::Continued => has(linux::WCONTINUED),
    };
    let family = &thread.process.relatives;
    let waiting = Waiting::begin(Wait::Poll);
    let look = || {
        waiting.change(family.youngest(children).map(Wait::For));
        Some(family.find_event(children, wanted))
            .filter(|found| has(linux::WNOHANG) || !matches!(found, Ok(None)))
    };
    let found = thread.wait(&[&family.changed], None, look).await??;
    if let Some((child, _)) = &found {
        if !has(linux::WNOWAIT) {
            family.consume_event(child);
        }
        usage
            .write_optional(
                thread,
                (child.usage() + child.relatives.children_usage.get()).into(),
            )
            .await?;
    }
    Ok(found)
}

pub async fn wait4(
    thread: &Thread,
    pid: i32,
    status: UserPtr<u32>,
    options: u32,
    usage: UserPtr<Rusage>,
) -> Result<Pid> {
    ensure(
        options & !(linux::WNOHANG | linux::WUNTRACED | linux::WCONTINUED | WAIT_SCOPE) == 0,
        EINVAL,
    )?;
    let children = match pid {
        -1 => Children::All,
        i32::MIN => return Err(ESRCH),
        0 => Children::Group(thread.process.group.get()),
        1.. => Children::One(Pid(pid as u32)),
        _ => Children::Group(Pid(pid.unsigned_abs())),
    };
    let Some((child, event)) = wait(thread, children, options | linux::WEXITED, usage).await?
    else {
        return Ok(Pid(0));
    };
    status.write_optional(thread, event.status()).await?;
    Ok(child.pid)
}

pub async fn waitid(
    thread: &Thread,
    kind: u32,
    id: i32,
    info: UserPtr<RawSigInfo>,
    options: u32,
    usage: UserPtr<Rusage>,
) -> Result {
    const EVENTS: u32 = linux::WEXITED | linux::WSTOPPED | linux::WCONTINUED;
    ensure(
        options & EVENTS != 0
            && options & !(EVENTS | linux::WNOHANG | linux::WNOWAIT | WAIT_SCOPE) == 0,
        EINVAL,
    )?;
    let mut hurry = 0;
    let children = match (kind, id) {
        (linux::P_PIDFD, 0..) => {
            let process = super::pidfd::pidfd_at(thread, Fd(id))?.process();
            hurry = flag_if(
                thread.process.files.get(Fd(id))?.flags() & linux::O_NONBLOCK != 0,
                linux::WNOHANG,
            );
            Children::One(process.map_err(|_| ECHILD)?.pid)
        }
        (linux::P_ALL, _) => Children::All,
        (linux::P_PID, 1..) => Children::One(Pid(id as u32)),
        (linux::P_PGID, 0) => Children::Group(thread.process.group.get()),
        (linux::P_PGID, 1..) => Children::Group(Pid(id as u32)),
        _ => return Err(EINVAL),
    };
    let found = wait(thread, children, options | hurry, usage).await?;
    ensure(found.is_some() || options & linux::WNOHANG != 0, EAGAIN)?;
    let raw = found.map(|(child, event)| event.info(Signal::CHLD, &child).raw());
    info.write_optional(thread, raw.unwrap_or_default()).await
}

pub async fn getrusage(thread: &Thread, who: i32, out: UserPtr<Rusage>) -> Result {
    let process = &thread.process;
    let usage = match who {
        linux::RUSAGE_CHILDREN => process.relatives.children_usage.get(),
        _ if who as u32 == linux::RUSAGE_SELF => process.usage(),
        _ if who as u32 == linux::RUSAGE_THREAD => thread.usage(),
        _ => return Err(EINVAL),
    };
    out.write(thread, usage.into()).await
}

pub async fn times(thread: &Thread, out: UserPtr<[u64; 4]>) -> Result<u64> {
    let (own, children) = (
        thread.process.usage(),
        thread.process.relatives.children_usage.get(),
    );
    let spans = [
        own.user,
        own.cpu - own.user,
        children.user,
        children.cpu - children.user,
    ];
    out.write_optional(thread, spans.map(|span| span.0 / TICK.0))
        .await?;
    Ok(now().0 / TICK.0)
}
