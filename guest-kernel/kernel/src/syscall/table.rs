//! Which handler serves which call.

use linux_raw_sys::general::{
    AT_REMOVEDIR, AT_SYMLINK_NOFOLLOW, CLOCK_MONOTONIC, O_CREAT, O_TRUNC, O_WRONLY,
};

use super::arguments::{Argument, Return};
use super::*;
use crate::fs::Fd;
use crate::fs::disk::Durability;

/// In a row, `_` is the call's next argument, and `{…}` is a value that the call implies.
macro_rules! calls {
    ($($number:ident => $module:ident::$handler:ident($($argument:tt),*),)*) => {
        /// Starts the call of this number, if the kernel has it.
        pub fn dispatch(thread: &Thread, number: u32, registers: [u64; 6]) -> Option<Boxed<'_, u64>> {
            Some(match number {
                $(linux::$number => {
                    #[allow(unused_mut, unused_variables)]
                    let mut registers = registers.into_iter();
                    Box::pin(async move {
                        let result = $module::$handler(thread, $(calls!(@ registers $argument)),*).await;
                        result.map(Return::into_register)
                    })
                })*
                _ => return None,
            })
        }
    };
    (@ $registers:ident _) => { Argument::from_register($registers.next().unwrap_or_default()) };
    (@ $registers:ident { $value:expr }) => { $value };
}

const CWD: Fd = Fd::WORKDIR;

calls! {
    __NR_read => io::read(_, _, _),
    __NR_write => io::write(_, _, _),
    __NR_pread64 => io::pread(_, _, _, _),
    __NR_pwrite64 => io::pwrite(_, _, _, _),
    __NR_readv => io::readv(_, _, _),
    __NR_writev => io::writev(_, _, _),
    __NR_preadv => io::preadv(_, _, _, _),
    __NR_pwritev => io::pwritev(_, _, _, _),
    __NR_lseek => io::lseek(_, _, _),
    __NR_getdents64 => io::getdents(_, _, _),
    __NR_fadvise64 => io::fadvise(_, _, _, _),

    __NR_close => descriptors::close(_),
    __NR_close_range => descriptors::close_range(_, _, _),
    __NR_dup => descriptors::dup(_),
    __NR_dup2 => descriptors::dup2(_, _),
    __NR_dup3 => descriptors::dup3(_, _, _),
    __NR_pipe => descriptors::pipe(_, {0}),
    __NR_pipe2 => descriptors::pipe(_, _),
    __NR_fcntl => descriptors::fcntl(_, _, _),
    __NR_ioctl => descriptors::ioctl(_, _, _),

    __NR_poll => poll::poll(_, _, _),
    __NR_ppoll => poll::ppoll(_, _, _, _, _),
    __NR_select => poll::select(_, _, _, _, _),
    __NR_pselect6 => poll::pselect(_, _, _, _, _, _),

    __NR_open => names::open({CWD}, _, _, _),
    __NR_openat => names::open(_, _, _, _),
    __NR_creat => names::open({CWD}, _, {O_CREAT | O_WRONLY | O_TRUNC}, _),
    __NR_readlink => names::readlink({CWD}, _, _, _),
    __NR_readlinkat => names::readlink(_, _, _, _),
    __NR_chdir => names::chdir(_),
    __NR_fchdir => names::fchdir(_),
    __NR_getcwd => names::getcwd(_, _),
    __NR_umask => names::umask(_),
    __NR_mkdir => names::mkdir({CWD}, _, _),
    __NR_mkdirat => names::mkdir(_, _, _),
    __NR_mknod => names::mknod({CWD}, _, _, _),
    __NR_mknodat => names::mknod(_, _, _, _),
    __NR_symlink => names::symlink(_, {CWD}, _),
    __NR_symlinkat => names::symlink(_, _, _),
    __NR_link => names::link({CWD}, _, {CWD}, _, {0}),
    __NR_linkat => names::link(_, _, _, _, _),
    __NR_unlink => names::unlink({CWD}, _, {0}),
    __NR_unlinkat => names::unlink(_, _, _),
    __NR_rmdir => names::unlink({CWD}, _, {AT_REMOVEDIR}),
    __NR_rename => names::rename({CWD}, _, {CWD}, _, {0}),
    __NR_renameat => names::rename(_, _, _, _, {0}),
    __NR_renameat2 => names::rename(_, _, _, _, _),

    __NR_truncate => attributes::truncate(_, _),
    __NR_ftruncate => attributes::ftruncate(_, _),
    __NR_fallocate => attributes::fallocate(_, _, _, _),
    __NR_chmod => attributes::chmod({CWD}, _, _, {0}),
    __NR_fchmodat => attributes::chmod(_, _, _, {0}),
    __NR_fchmodat2 => attributes::chmod(_, _, _, _),
    __NR_fchmod => attributes::fchmod(_, _),
    __NR_chown => attributes::chown({CWD}, _, _, _, {0}),
    __NR_lchown => attributes::chown({CWD}, _, _, _, {AT_SYMLINK_NOFOLLOW}),
    __NR_fchownat => attributes::chown(_, _, _, _, _),
    __NR_fchown => attributes::fchown(_, _, _),
    __NR_utimensat => attributes::utimensat(_, _, _, _),
    __NR_futimesat => attributes::utimes(_, _, _),
    __NR_utimes => attributes::utimes({CWD}, _, _),
    __NR_utime => attributes::utime(_, _),

    __NR_fsync => sync::fsync(_, {Durability::Everything}),
    __NR_fdatasync => sync::fsync(_, {Durability::Data}),
    __NR_sync => sync::sync(),
    __NR_syncfs => sync::syncfs(_),
    __NR_msync => sync::msync(_, _, _),

    __NR_stat => status::stat({CWD}, _, _, {0}),
    __NR_lstat => status::stat({CWD}, _, _, {AT_SYMLINK_NOFOLLOW}),
    __NR_newfstatat => status::stat(_, _, _, _),
    __NR_fstat => status::fstat(_, _),
    __NR_statx => status::statx(_, _, _, _, _),
    __NR_statfs => status::statfs(_, _),
    __NR_fstatfs => status::fstatfs(_, _),
    __NR_access => status::access({CWD}, _, _, {0}),
    __NR_faccessat => status::access(_, _, _, {0}),
    __NR_faccessat2 => status::access(_, _, _, _),

    __NR_brk => memory::brk(_),
    __NR_mmap => memory::mmap(_, _, _, _, _, _),
    __NR_munmap => memory::munmap(_, _),
    __NR_mprotect => memory::mprotect(_, _, _),
    __NR_mremap => memory::mremap(_, _, _, _, _),
    __NR_madvise => memory::madvise(_, _, _),

    __NR_fork => process::fork(),
    __NR_vfork => process::vfork(),
    __NR_clone => process::clone(_, _, _, _, _),
    __NR_clone3 => process::clone3(_, _),
    __NR_execve => process::execve(_, _, _),
    __NR_exit => process::exit(_),
    __NR_exit_group => process::exit_group(_),
    __NR_wait4 => process::wait4(_, _, _, _),
    __NR_waitid => process::waitid(_, _, _, _, _),
    __NR_getrusage => process::getrusage(_, _),
    __NR_times => process::times(_),

    __NR_getpid => identity::getpid(),
    __NR_gettid => identity::gettid(),
    __NR_getppid => identity::getppid(),
    __NR_getpgrp => identity::getpgid({0}),
    __NR_getpgid => identity::getpgid(_),
    __NR_setpgid => identity::setpgid(_, _),
    __NR_getsid => identity::getsid(_),
    __NR_setsid => identity::setsid(),
    __NR_getuid => identity::get_root(),
    __NR_geteuid => identity::get_root(),
    __NR_getgid => identity::get_root(),
    __NR_getegid => identity::get_root(),
    __NR_getresuid => identity::get_three_roots(_, _, _),
    __NR_getresgid => identity::get_three_roots(_, _, _),
    __NR_setuid => identity::set_roots(_, {0}, {0}),
    __NR_setgid => identity::set_roots(_, {0}, {0}),
    __NR_setreuid => identity::set_roots(_, _, {0}),
    __NR_setregid => identity::set_roots(_, _, {0}),
    __NR_setresuid => identity::set_roots(_, _, _),
    __NR_setresgid => identity::set_roots(_, _, _),
    __NR_getgroups => identity::getgroups(_),
    __NR_prctl => identity::prctl(_, _),
    __NR_arch_prctl => identity::arch_prctl(_, _),

    __NR_futex => futex::futex(_, _, _, _, _, _),
    __NR_set_tid_address => futex::set_tid_address(_),
    __NR_set_robust_list => futex::set_robust_list(_, _),

    __NR_rt_sigaction => signal::sigaction(_, _, _, _),
    __NR_rt_sigprocmask => signal::sigprocmask(_, _, _, _),
    __NR_rt_sigpending => signal::sigpending(_, _),
    __NR_rt_sigsuspend => signal::sigsuspend(_, _),
    __NR_rt_sigtimedwait => signal::sigtimedwait(_, _, _, _),
    __NR_rt_sigqueueinfo => signal::sigqueueinfo(_, _, _),
    __NR_rt_sigreturn => signal::sigreturn(),
    __NR_sigaltstack => signal::sigaltstack(_, _),
    __NR_pause => signal::pause(),
    __NR_kill => signal::kill(_, _),
    __NR_tkill => signal::tkill(_, _),
    __NR_tgkill => signal::tgkill(_, _, _),

    __NR_clock_gettime => time::clock_gettime(_, _),
    __NR_clock_getres => time::clock_getres(_, _),
    __NR_gettimeofday => time::gettimeofday(_, _),
    __NR_time => time::time(_),
    __NR_nanosleep => time::clock_nanosleep({CLOCK_MONOTONIC as i32}, {0}, _, _),
    __NR_clock_nanosleep => time::clock_nanosleep(_, _, _, _),
    __NR_alarm => time::alarm(_),
    __NR_getitimer => time::getitimer(_, _),
    __NR_setitimer => time::setitimer(_, _, _),

    __NR_sched_yield => scheduling::sched_yield(),
    __NR_getpriority => scheduling::getpriority(_, _),
    __NR_setpriority => scheduling::setpriority(_, _, _),
    __NR_sched_getaffinity => scheduling::getaffinity(_, _, _),
    __NR_sched_setaffinity => scheduling::setaffinity(_, _, _),
    __NR_rseq => scheduling::rseq(),
    __NR_getcpu => scheduling::getcpu(_, _),

    __NR_uname => system::uname(_),
    __NR_sysinfo => system::sysinfo(_),
    __NR_getrandom => system::getrandom(_, _, _),
    __NR_getrlimit => system::getrlimit(_, _),
    __NR_setrlimit => system::setrlimit(_, _),
    __NR_prlimit64 => system::prlimit(_, _, _, _),
}
