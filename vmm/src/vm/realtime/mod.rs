//! `--realtime`: the thread that raises the monitor's other threads to `SCHED_FIFO` on the host while they
//! work for a reservation, and lowers them again.
//!
//! A vCPU that the host is not running cannot raise itself in time, so this is done from outside, by a
//! thread of higher priority that does nothing else.

mod plan;

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use kvm_ioctls::{IoEventAddress, NoDatamatch, VmFd};
use redline_abi::layout::REALTIME_KICK;
use redline_abi::realtime::{self, INTERRUPTED, Service};
use redline_devices::{Duty, Observer};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::mm::{MlockFlags, mlock_with};
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use self::plan::{Allowance, DEVICE_SHARE, Plan, TICK};
use super::words::with_word;
use crate::failure::{Context, Result, say};
use crate::sandbox;

/// The priorities of the raised threads, and of the one that raises them.
const RAISED: i32 = 1;
const GOVERNING: i32 = 2;

/// Gives a thread this priority under `SCHED_FIFO`, or the usual policy for 0. The thread 0 is the caller.
fn set_priority(thread: libc::pid_t, priority: i32) -> io::Result<()> {
    let policy = if priority == 0 {
        libc::SCHED_OTHER
    } else {
        libc::SCHED_FIFO
    };
    // SAFETY: the call reads only the priority, which is all of Linux's `struct sched_param`.
    let result = unsafe {
        libc::syscall(
            libc::SYS_sched_setscheduler,
            thread,
            policy | libc::SCHED_RESET_ON_FORK,
            &priority,
        )
    };
    if result == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}

/// Fails unless the host lets this user raise threads.
pub fn check() -> Result<()> {
    let tried = thread::Builder::new().spawn(|| set_priority(0, GOVERNING));
    let tried = tried.and_then(|thread| thread.join().expect("it does not panic"));
    tried.cannot_so(
        "use real-time priority for --realtime",
        "add the line `YOUR-NAME - rtprio 2` to /etc/security/limits.conf, and log in again",
    )
}

/// One of the monitor's threads.
struct Member {
    id: libc::pid_t,
    duty: Duty,
    clock: libc::clockid_t,
    /// While it is raised: its CPU time when that was last read.
    raised_at: Option<Duration>,
}

impl Member {
    fn current(duty: Duty) -> Self {
        let mut clock = 0;
        // SAFETY: the calling thread exists, and the call writes only to `clock`.
        unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
        Self {
            id: rustix::thread::gettid().as_raw_nonzero().get(),
            duty,
            clock,
            raised_at: None,
        }
    }

    /// `None` once the thread has ended.
    fn cpu_time(&self) -> Option<Duration> {
        let mut time = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: the call writes only to `time`.
        let result = unsafe { libc::clock_gettime(self.clock, &mut time) };
        (result == 0).then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }

    /// Its CPU time while raised since the last call.
    fn take_use(&mut self) -> Duration {
        let Some(before) = self.raised_at else {
            return Duration::ZERO;
        };
        self.raised_at = self.cpu_time();
        self.raised_at.unwrap_or_default().saturating_sub(before)
    }

    fn set_raised(&mut self, raised: bool) {
        // The clock can be read only for a thread of ours, so an id that another process has got is safe.
        if raised != self.raised_at.is_some()
            && let Some(time) = self.cpu_time()
        {
            _ = set_priority(self.id, if raised { RAISED } else { 0 });
            self.raised_at = raised.then_some(time);
        }
    }
}

/// How the other threads reach the one that raises them.
pub struct Governor {
    kick: EventFd,
    memory: GuestMemoryMmap,
    newcomers: mpsc::Sender<Member>,
    /// The vCPUs that have long been waiting for another, as bits.
    contended: AtomicU64,
}

impl Observer for Governor {
    fn thread_started(&self, duty: Duty) {
        _ = self.newcomers.send(Member::current(duty));
    }

    fn interrupting(&self) {
        if with_word(&self.memory, INTERRUPTED, |word| word.fetch_add(1, SeqCst)) == Some(0) {
            _ = self.kick.write(1);
        }
    }
}

impl Governor {
    /// It must come before the devices' threads start.
    pub fn start(vm: &VmFd, memory: &GuestMemoryMmap, vcpus: u8) -> Result<Arc<Self>> {
        const ACTION: &str = "start the thread for --realtime";
        keep_resident(memory);
        let kick = EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK).cannot(ACTION)?;
        vm.register_ioevent(&kick, &IoEventAddress::Mmio(REALTIME_KICK), NoDatamatch)
            .cannot(ACTION)?;
        let (newcomers, arrivals) = mpsc::channel();
        let governor = Arc::new(Self {
            kick,
            memory: memory.clone(),
            newcomers,
            contended: 0.into(),
        });
        redline_devices::observe(governor.clone());
        let plan = Plan::new(vcpus, thread::available_parallelism().map_or(1, Into::into));
        let (this, confine) = (
            governor.clone(),
            sandbox::for_role(sandbox::Role::Governor)?,
        );
        let work = move || {
            // Without its own priority it could not take back that of the others.
            if set_priority(0, GOVERNING).is_ok() {
                confine();
                this.run(plan, vcpus, &arrivals);
            }
        };
        thread::Builder::new()
            .name("realtime".into())
            .spawn(work)
            .cannot(ACTION)?;
        Ok(governor)
    }

    /// This vCPU has long been waiting for another.
    pub fn note_contention(&self, vcpu: u8) {
        self.contended.fetch_or(1 << vcpu, SeqCst);
        _ = self.kick.write(1);
    }

    fn run(&self, mut plan: Plan, vcpus: u8, arrivals: &mpsc::Receiver<Member>) {
        let (start, mut members) = (Instant::now(), Vec::new());
        let (mut own, mut own_allowance) = (
            Member::current(Duty::Interactive),
            Allowance::new(DEVICE_SHARE),
        );
        own.raised_at = own.cpu_time();
        loop {
            for member in arrivals.try_iter() {
                plan.add_thread(member.duty);
                members.push(member);
            }
            let now = start.elapsed();
            self.take_requests(&mut plan, vcpus, now);
            let used: Vec<_> = members.iter_mut().map(Member::take_use).collect();
            // A kernel that keeps this thread busy gets nothing raised, and is not listened to.
            let own_use = own.take_use();
            let may_go_on = own_allowance.charge(own_use, now);
            for (member, raised) in members.iter_mut().zip(plan.decide(&used, own_use, now)) {
                member.set_raised(raised && may_go_on);
            }
            match may_go_on {
                true => self.wait(plan.next_change(now).saturating_sub(start.elapsed())),
                false => thread::sleep(TICK),
            }
        }
    }

    fn take_requests(&self, plan: &mut Plan, vcpus: u8, now: Duration) {
        // The kernel clears this after it has made the request that follows from the interrupt.
        plan.is_interrupted =
            with_word(&self.memory, INTERRUPTED, |word| word.load(SeqCst)) != Some(0);
        for service in (0..vcpus)
            .map(Service::Vcpu)
            .chain([Service::Disk, Service::Display])
        {
            let word = with_word(&self.memory, service.word(), |word| word.swap(0, SeqCst));
            if let Some(delay) = word.and_then(realtime::decode) {
                plan.request(
                    service,
                    delay.map(|delay| Duration::from_nanos(delay.0)),
                    now,
                );
            }
        }
        let contended = self.contended.swap(0, SeqCst);
        (0..vcpus)
            .filter(|vcpu| contended >> vcpu & 1 != 0)
            .for_each(|vcpu| plan.note_contention(vcpu, now));
    }

    fn wait(&self, longest: Duration) {
        // SAFETY: `self` keeps the descriptor open.
        let kick = unsafe { BorrowedFd::borrow_raw(self.kick.as_raw_fd()) };
        let longest = longest.try_into().expect("it is at most a tick");
        if poll(&mut [PollFd::new(&kick, PollFlags::IN)], Some(&longest)) == Ok(1) {
            _ = self.kick.read();
        }
    }
}

/// Keeps the host from swapping out what the guest has touched, if this user may.
fn keep_resident(memory: &GuestMemoryMmap) {
    let lock = |region: &vm_memory::GuestRegionMmap| {
        // SAFETY: the range is the region's own mapping, and locking changes none of its bytes.
        unsafe {
            mlock_with(
                region.as_ptr().cast(),
                region.len() as usize,
                MlockFlags::ONFAULT,
            )
        }
    };
    if memory.iter().try_for_each(lock).is_err() && rustix::system::sysinfo().totalswap > 0 {
        say("the host may swap out the guest's memory; raise `ulimit -l` to the size of --memory");
    }
}
