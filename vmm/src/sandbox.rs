//! Seccomp filters and Landlock rules for the threads that handle what the guest chooses.

use std::env;
use std::ffi::{c_int, c_long, c_void};
use std::io::{self, Write};
use std::sync::OnceLock;
use std::{process, thread};

use kvm_bindings::{KVMIO, kvm_regs};
use landlock::{
    ABI, Access, AccessFs, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreated, RulesetCreatedAttr, RulesetError,
};
use libc::*;
use redline_devices::fs::Share;
use seccompiler::SeccompCmpOp::{Eq, MaskedEq};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCondition, SeccompFilter,
    SeccompRule, TargetArch, sock_filter,
};
use syscalls::Sysno;
use vmm_sys_util::{ioctl_io_nr, ioctl_ior_nr};

use crate::failure::{Context, Result, status};
use crate::terminal;

/// With this variable set to `off`, there are no filters.
const SWITCH: &str = "REDLINE_SECCOMP";

/// What any thread needs for memory, locks, clocks, signal handlers, a panic and its own end, with
/// any C library.
const EVERY_THREAD: &[c_long] = &[
    SYS_brk,
    SYS_clock_gettime,
    SYS_clock_nanosleep,
    SYS_close,
    SYS_exit,
    SYS_exit_group,
    SYS_futex,
    SYS_getpid,
    SYS_getrandom,
    SYS_gettid,
    SYS_madvise,
    SYS_mremap,
    SYS_munmap,
    SYS_nanosleep,
    SYS_restart_syscall,
    SYS_rt_sigaction,
    SYS_rt_sigprocmask,
    SYS_rt_sigreturn,
    SYS_sched_getaffinity,
    SYS_sched_yield,
    SYS_sigaltstack,
    SYS_write,
];
/// What a device does with files that are already open.
const DEVICES: &[c_long] = &[
    SYS_fdatasync,
    SYS_getpgid,
    SYS_getpgrp,
    SYS_poll,
    SYS_ppoll,
    SYS_preadv,
    SYS_preadv2,
    SYS_pwrite64,
    SYS_pwritev,
    SYS_pwritev2,
    SYS_read,
    SYS_recvfrom,
    SYS_sync_file_range,
    SYS_tee,
];
/// What the file server does in the shares.
const FILE_SERVER: &[c_long] = &[
    SYS_epoll_pwait,
    SYS_epoll_wait,
    SYS_fallocate,
    SYS_fchmodat,
    SYS_fchownat,
    SYS_fdatasync,
    SYS_flock,
    SYS_fstat,
    SYS_fstatfs,
    SYS_fsync,
    SYS_ftruncate,
    SYS_getdents64,
    SYS_getxattr,
    SYS_linkat,
    SYS_lseek,
    SYS_mkdirat,
    SYS_name_to_handle_at,
    SYS_newfstatat,
    SYS_open,
    SYS_openat,
    SYS_preadv,
    SYS_preadv2,
    SYS_pwritev,
    SYS_pwritev2,
    SYS_read,
    SYS_readlinkat,
    SYS_renameat2,
    SYS_symlinkat,
    SYS_sync_file_range,
    SYS_syncfs,
    SYS_unlinkat,
    SYS_utimensat,
];

/// What the network threads do with sockets that they have.
const NETWORK: &[c_long] = &[
    SYS_accept4,
    SYS_epoll_ctl,
    SYS_epoll_pwait,
    SYS_epoll_wait,
    SYS_getsockopt,
    SYS_listen,
    SYS_poll,
    SYS_ppoll,
    SYS_read,
    SYS_recvfrom,
    SYS_sendto,
    SYS_setsockopt,
    SYS_shutdown,
];

ioctl_io_nr!(KVM_RUN, KVMIO, 0x80);
ioctl_ior_nr!(KVM_GET_REGS, KVMIO, 0x81, kvm_regs);

/// What a thread is for.
#[derive(Clone, Copy)]
pub enum Role {
    Vcpu,
    Device,
    FileServer,
    Governor,
    Audio,
    Network { may_connect: bool },
}

/// For vCPUs, and for devices.
static FILTERS: OnceLock<[BpfProgram; 2]> = OnceLock::new();

const ACTION: &str = "make the seccomp filters";

fn is_off() -> bool {
    env::var_os(SWITCH).is_some_and(|value| value == "off")
}

/// Makes the filters, and confines each device thread that starts from now on.
pub fn prepare() -> Result<()> {
    if is_off() {
        return Ok(());
    }
    let [vcpu, device] = [Role::Vcpu, Role::Device].map(|role| filter(role).cannot(ACTION));
    let filters = [vcpu?, device?];
    FILTERS.get_or_init(|| filters);
    vmm_sys_util::signal::register_signal_handler(SIGSYS, refused).cannot(ACTION)?;
    redline_devices::on_thread_start(|| confine(Role::Device));
    Ok(())
}

/// Confines the calling thread for good, or ends the monitor.
pub fn confine(role: Role) {
    if let Some(filters) = FILTERS.get() {
        or_exit(
            seccompiler::apply_filter(&filters[usize::from(!matches!(role, Role::Vcpu))]),
            "install a seccomp filter",
        );
    }
}

fn or_exit<T>(result: std::result::Result<T, impl std::fmt::Display>, action: &str) -> T {
    let remedy = format!("if you trust the guest's programs, set {SWITCH}=off");
    result.cannot_so(action, &remedy).unwrap_or_else(|failure| {
        terminal::restore();
        process::exit(failure.report().into())
    })
}

/// Returns what confines a thread of the file server to `shares` for good, or ends the monitor.
pub fn for_file_server(shares: &[Share]) -> Result<Box<dyn Fn() + Send + Sync>> {
    if is_off() {
        return Ok(Box::new(|| ()));
    }
    let filter = filter(Role::FileServer).cannot(ACTION)?;
    let rules = landlock_rules(shares).cannot("make the Landlock rules")?;
    Ok(Box::new(move || {
        const ACTION: &str = "confine the file server";
        if let Some(rules) = &rules {
            or_exit(or_exit(rules.try_clone(), ACTION).restrict_self(), ACTION);
        }
        or_exit(seccompiler::apply_filter(&filter), ACTION);
    }))
}

/// Returns what confines a thread to `role` for good, or ends the monitor.
pub fn for_role(role: Role) -> Result<Box<dyn Fn() + Send + Sync>> {
    if is_off() {
        return Ok(Box::new(|| ()));
    }
    let filter = filter(role).cannot(ACTION)?;
    Ok(Box::new(move || {
        or_exit(
            seccompiler::apply_filter(&filter),
            "install a seccomp filter",
        )
    }))
}

/// `None` on a host with no Landlock, or with its first version, which lets no file change folders.
fn landlock_rules(shares: &[Share]) -> std::result::Result<Option<RulesetCreated>, RulesetError> {
    let (all, reading) = (
        AccessFs::from_all(ABI::V3),
        AccessFs::ReadFile | AccessFs::ReadDir,
    );
    let writing = all & !(AccessFs::Execute | AccessFs::MakeChar | AccessFs::MakeBlock);
    let rules = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    let Ok(rules) = rules.handle_access(AccessFs::Refer) else {
        return Ok(None);
    };
    let rules = rules.set_compatibility(CompatLevel::BestEffort);
    let mut rules = rules.handle_access(all)?.create()?;
    for share in shares {
        let access = if share.writable { writing } else { reading };
        rules = rules.add_rule(PathBeneath::new(share.folder(), access))?;
    }
    Ok(Some(rules))
}

fn filter(role: Role) -> std::result::Result<BpfProgram, BackendError> {
    let rule = |argument, comparison, value| {
        let condition = SeccompCondition::new(argument, SeccompCmpArgLen::Dword, comparison, value);
        SeccompRule::new(vec![condition?])
    };
    // The terminal is restored by whichever thread ends the monitor.
    let mut requests = vec![TCGETS, TCGETS2, TCSETS, TCSETS2];
    let mut calls = EVERY_THREAD.to_vec();
    // A debug build checks a descriptor before it closes it.
    let mut commands = vec![F_GETFD];
    let mut also = None;
    match role {
        Role::Vcpu => requests.extend([KVM_RUN(), KVM_GET_REGS()]),
        Role::Device => {
            calls.extend(DEVICES);
            requests.push(TIOCGPGRP);
        }
        Role::Governor => calls.extend([SYS_ppoll, SYS_read, SYS_sched_setscheduler]),
        Role::Audio => calls.extend([SYS_pwrite64, SYS_read, SYS_recvfrom]),
        Role::FileServer => {
            calls.extend(FILE_SERVER);
            commands.extend([F_OFD_GETLK, F_OFD_SETLK]);
            // Both types of device node have this bit, and no other type has.
            also = Some((SYS_mknodat, vec![rule(2, MaskedEq(S_IFCHR.into()), 0)?]));
        }
        Role::Network { may_connect } => {
            calls.extend(NETWORK);
            if may_connect {
                calls.push(SYS_connect);
                let is = |argument, mask: c_int, value: c_int| {
                    let comparison = MaskedEq(mask as u32 as u64);
                    SeccompCondition::new(
                        argument,
                        SeccompCmpArgLen::Dword,
                        comparison,
                        value as u64,
                    )
                };
                let mut kinds = Vec::new();
                for (family, kind) in [AF_INET, AF_INET6]
                    .into_iter()
                    .flat_map(|family| [(family, SOCK_STREAM), (family, SOCK_DGRAM)])
                {
                    let kind = is(1, !(SOCK_NONBLOCK | SOCK_CLOEXEC), kind)?;
                    kinds.push(SeccompRule::new(vec![
                        is(0, !0, family)?,
                        kind,
                        is(2, !0, 0)?,
                    ])?);
                }
                also = Some((SYS_socket, kinds));
            }
        }
    }
    let commands = commands
        .into_iter()
        .map(|command| rule(1, Eq, command as u64));
    let requests = requests.into_iter().map(|request| rule(1, Eq, request));
    let requests = requests.collect::<std::result::Result<_, _>>()?;
    let not_executable = rule(2, MaskedEq(PROT_EXEC as u64), 0)?;
    let restricted = [
        (SYS_ioctl, requests),
        (SYS_mmap, vec![not_executable.clone()]),
        (SYS_mprotect, vec![not_executable]),
        (SYS_fcntl, commands.collect::<std::result::Result<_, _>>()?),
        // A signal handler wakes the supervisor through a socket, and names no address.
        (SYS_sendto, vec![rule(5, Eq, 0)?]),
        // This is how `abort` ends the process.
        (SYS_tgkill, vec![rule(0, Eq, process::id().into())?]),
    ];
    let rules = calls.into_iter().map(|call| (call, Vec::new()));
    // Of two entries for a call, the later one counts.
    let rules = restricted.into_iter().chain(rules).chain(also).collect();
    let (otherwise, matched) = (SeccompAction::Trap, SeccompAction::Allow);
    let filter = SeccompFilter::new(rules, otherwise, matched, TargetArch::x86_64)?;
    match role {
        Role::FileServer => filter.try_into(),
        _ => Ok([deny_opening(), filter.try_into()?].concat()),
    }
}

/// glibc's `malloc` may try to read settings from /proc and /sys, and does without if it cannot. So
/// `openat` fails, and ends nothing. A second filter could say that, but each is slow to install.
fn deny_opening() -> BpfProgram {
    let instruction = |code: u32, k, skip_if_false| sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_if_false,
        k,
    };
    let number = std::mem::offset_of!(seccomp_data, nr) as u32;
    let denial = SeccompAction::Errno(EACCES as u32).into();
    vec![
        instruction(BPF_LD | BPF_W | BPF_ABS, number, 0),
        instruction(BPF_JMP | BPF_JEQ | BPF_K, SYS_openat as u32, 1),
        instruction(BPF_RET | BPF_K, denial, 0),
    ]
}

/// Handles SIGSYS. The thread may be inside `malloc`, so this allocates nothing.
extern "C" fn refused(_: c_int, info: *mut siginfo_t, context: *mut c_void) {
    const FROM_SECCOMP: c_int = 1;
    // SAFETY: Linux gives a handler these two structures, which last until it returns.
    let (info, context) = unsafe { (&*info, &*context.cast::<ucontext_t>()) };
    if info.si_code != FROM_SECCOMP {
        // Someone sent the signal. This does not return.
        let _ = signal_hook::low_level::emulate_default_handler(SIGSYS);
    }
    let number = context.uc_mcontext.gregs[REG_RAX as usize];
    terminal::restore();
    let mut line = io::Cursor::new([0; 256]);
    // There is nowhere to say that either write failed.
    let _ = writeln!(
        line,
        "redline-vmm: the sandbox stopped the thread {} at the system call {} ({number}); please \
         report this, and set {SWITCH}=off only if you trust the guest's programs",
        thread::current().name().unwrap_or("?"),
        Sysno::new(number as usize).map_or("?", |call| call.name()),
    );
    let _ = rustix::io::write(io::stderr(), &line.get_ref()[..line.position() as usize]);
    signal_hook::low_level::exit(status::FAULT.into());
}
