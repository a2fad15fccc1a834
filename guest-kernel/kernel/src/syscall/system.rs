//! Facts about the system, random bytes and resource limits.

use super::identity::process_by_id;
use super::prelude::*;
use crate::memory;
use crate::process::{LONGEST_NAME, Limit, RELEASE, VERSION};
use crate::vfs::{IoVec, Transfer};

pub async fn uname(thread: &Thread, out: UserPtr<[[u8; 65]; 6]>) -> Result {
    let [host, domain] = thread.system.names();
    let fields = [
        b"Linux",
        &*host,
        RELEASE.as_bytes(),
        VERSION.as_bytes(),
        b"x86_64",
        &*domain,
    ];
    let padded = |text: &[u8]| core::array::from_fn(|index| text.get(index).copied().unwrap_or(0));
    out.write(thread, fields.map(padded)).await
}

/// `sethostname`, and if `which` is 1 `setdomainname`.
pub async fn set_name(thread: &Thread, which: usize, name: UserPtr<u8>, len: u32) -> Result {
    thread.credentials().require(linux::CAP_SYS_ADMIN)?;
    ensure(len as usize <= LONGEST_NAME, EINVAL)?;
    let name = name.read_array(thread, len as usize).await?;
    thread.system.state.names[which].replace(Some(name));
    Ok(())
}

/// `struct sysinfo`.
#[derive(Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct SystemInfo {
    uptime: u64,
    loads: [u64; 3],
    total_memory: u64,
    free_memory: u64,
    shared_and_buffers: [u64; 2],
    total_swap: u64,
    free_swap: u64,
    tasks: u64,
    high_memory: [u64; 2],
    unit: u64,
}

pub async fn sysinfo(thread: &Thread, out: UserPtr<SystemInfo>) -> Result {
    let info = SystemInfo {
        uptime: now().0.div_ceil(Nanos::from_secs(1).0),
        loads: crate::sched::load_averages(),
        total_memory: redline_machine::total_frames() as u64 * PAGE,
        free_memory: redline_machine::free_frames() as u64 * PAGE,
        total_swap: memory::usage().swap as u64 * PAGE,
        free_swap: memory::usage().free_swap as u64 * PAGE,
        tasks: thread.system.pids.thread_count() as u64,
        unit: 1,
        ..SystemInfo::default()
    };
    out.write(thread, info).await
}

pub async fn getrandom(thread: &Thread, address: u64, len: u64, flags: u32) -> Result<usize> {
    ensure(
        flags & !(linux::GRND_NONBLOCK | linux::GRND_RANDOM | linux::GRND_INSECURE) == 0,
        EINVAL,
    )?;
    let segments = [IoVec { address, len }];
    let mut transfer = Transfer::new(thread, &segments)?;
    let result = transfer
        .generate(|to| thread.system.random.fill_buffer(to))
        .await;
    transfer.outcome(result)
}

pub async fn getrlimit(thread: &Thread, resource: u32, out: UserPtr<Limit>) -> Result {
    out.write(thread, thread.process.limits.get(resource)?)
        .await
}

pub async fn setrlimit(thread: &Thread, resource: u32, new: UserPtr<Limit>) -> Result {
    ensure(!new.is_null(), EFAULT)?;
    prlimit(thread, 0, resource, new, UserPtr::new(0)).await
}

pub async fn prlimit(
    thread: &Thread,
    pid: i32,
    resource: u32,
    new: UserPtr<Limit>,
    old: UserPtr<Limit>,
) -> Result {
    let new = new.read_optional(thread).await?;
    let (target, who) = (process_by_id(thread, pid)?, thread.credentials());
    let privileged = who.has(linux::CAP_SYS_RESOURCE);
    let is_peer =
        target.pid == thread.pid() || target.credentials().is_only(who.uid.real, who.gid.real);
    ensure(is_peer || privileged, EPERM)?;
    let before = match new {
        Some(new) => target.limits.set(resource, new, privileged)?,
        None => target.limits.get(resource)?,
    };
    old.write_optional(thread, before).await
}
