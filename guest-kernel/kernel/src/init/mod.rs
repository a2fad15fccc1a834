//! The run as a whole: put the kernel together, start the first program, wait for its end, and
//! power off.

mod console;
mod monitor;
mod mounts;
mod shares;

use alloc::string::ToString;

use linux_raw_sys::net::{AF_INET, AF_INET6, AF_NETLINK, AF_UNIX};
use redline_abi::boot::Config;
use redline_abi::control::{Outcome, Record, StartStep};
use redline_abi::spec::Class;
use redline_machine::Boot;

use self::monitor::Monitor;
use self::shares::Shares;
use crate::credentials::Credentials;
use crate::devices::alsa::{self, Card};
use crate::devices::framebuffer::{self, Screen};
use crate::devices::{evdev, mem};
use crate::drivers::block::Disk;
use crate::drivers::fuse::FuseDevice;
use crate::drivers::gpu::Gpu;
use crate::drivers::input::Inputs;
use crate::ext3::Ext3;
use crate::inet::{Host, Inet, InetFamily};
use crate::memory::{self, Quota, SwapArea};
use crate::netlink::Netlink;
use crate::prelude::*;
use crate::process::{self, Invocation, PidTable, SpecTable, System, Thread};
use crate::random::Random;
use crate::socket::Family;
use crate::terminal::{self, Terminals};
use crate::tmpfs::Tmpfs;
use crate::vfs::{self, Caller, Special, Vfs};
use crate::{pipe, records, sched, syscall, unix};

/// The parts that only this module needs to know by name.
#[derive(Clone, Copy)]
struct Kernel {
    system: &'static System,
    card: Option<&'static Card>,
    disk: &'static Disk,
    files: Option<&'static FuseDevice>,
    gpu: &'static Gpu,
    inputs: &'static Inputs,
    network: Option<&'static Host>,
    screen: &'static Screen,
    monitor: &'static Monitor,
}

/// Runs the kernel.
pub fn main(Boot { cpus, config }: Boot) -> ! {
    let mut config = Config::decode(&config).expect("the monitor sent a malformed configuration");
    records::init(config.report, config.trace.then_some(cpus.len()));
    sched::init(config.disabled, memory::fits_in_memory);
    let (disk, gpu) = (leak(Disk::open(!config.disabled.io)), leak(Gpu::open()));
    let files = (!config.shares.is_empty()).then(|| leak(FuseDevice::open(!config.disabled.io)));
    let (inputs, pids) = (leak(Inputs::default()), leak(PidTable::default()));
    let bytes = disk.size.saturating_sub(config.swap_size)..disk.size;
    memory::init(config.disabled, Some(SwapArea { disk, bytes }), pids);

    let has_network = !config.published.is_empty() || config.resolvers.is_some();
    let inet =
        leak(Inet::new(has_network.then(|| {
            Host::open(config.resolvers.take(), !config.disabled.io)
        })));
    let (network, interfaces) = (inet.host.as_ref(), inet.interfaces());
    network.inspect(|host| host.publish(inet, &config.published));

    let (vfs, memory_files) = (leak(Vfs::default()), Tmpfs::new(None, 0));
    let (vdso, update_vdso) = process::vdso::build(config.counters_differ);
    sched::on_clock_change(update_vdso);
    let system = leak(System {
        pids,
        vfs,
        terminals: leak(Terminals::new(pids)),
        random: leak(Random::new(config.seed)),
        specs: SpecTable::new(
            core::mem::take(&mut config.specs),
            core::mem::take(&mut config.spec_targets),
            config.reservation,
        ),
        dispatch: syscall::dispatch,
        families: [
            (AF_UNIX, Rc::<unix::Unix>::default() as Rc<dyn Family>),
            (AF_INET, Rc::new(InetFamily(inet, AF_INET))),
            (AF_INET6, Rc::new(InetFamily(inet, AF_INET6))),
            (
                AF_NETLINK,
                Rc::new(Netlink {
                    interfaces,
                    ports: Serial::default(),
                }),
            ),
        ]
        .into(),
        interfaces,
        vdso,
        persistent: Quota::new(memory::usage().most_persistent(), None),
        memory_files: (memory_files.clone(), vfs.new_mount(memory_files, b"none")),
        state: Default::default(),
    });
    let (screen, monitor) = (leak(Screen::new(gpu)), leak(Monitor::open(system)));
    let register = |major, driver| vfs.register(Special::CharacterDevice(major), driver);
    register(mem::MAJOR, Rc::new(mem::MemoryDevices(system.random)));
    register(evdev::MAJOR, Rc::new(evdev::Evdev(inputs)));
    register(framebuffer::MAJOR, Rc::new(screen));
    let card = config.sound.then(|| leak(Card::open()));
    card.inspect(|&card| register(alsa::MAJOR, Rc::new(card)));
    register(terminal::CONSOLE.0, Rc::new(system.terminals));
    register(terminal::PTY_MAJOR, Rc::new(system.terminals));
    vfs.register(Special::Fifo, Rc::new(pipe::Fifos));

    let kernel = Kernel {
        system,
        card,
        disk,
        files,
        gpu,
        inputs,
        network,
        screen,
        monitor,
    };
    if config.realtime {
        sched::enable_realtime();
    }
    sched::spawn_kernel_task(Class::BestEffort, kernel.supervise(config));
    sched::start(cpus, leak(kernel))
}

impl sched::Devices for Kernel {
    fn poll(&self, is_reserved: bool) {
        self.disk.poll();
        self.files.inspect(|files| files.poll());
        self.network.inspect(|network| network.poll(is_reserved));
        self.gpu.poll();
        self.card.inspect(|card| card.sound.poll());
        self.inputs.poll();
        self.monitor.poll();
    }

    fn listen(&self, is_reserved: bool) -> bool {
        self.network
            .is_some_and(|network| network.listen(is_reserved))
    }
}

impl Kernel {
    async fn supervise(self, mut config: Config) {
        let (state, discard_disk) = (&self.system.state, config.discard_disk);
        let root = Ext3::mount(self.disk, self.disk.size.saturating_sub(config.swap_size)).await;
        let shares = Shares::open(self.files, core::mem::take(&mut config.shares))
            .await
            .map(leak);
        match (&root, shares) {
            (Ok(root), Ok(shares)) => self.start(root.clone(), shares, config),
            (Err(error), _) => self.fail(StartStep::Mount, EIO, error.to_string()),
            (_, Err(error)) => self.fail(StartStep::Share, error, error.reason.into()),
        }
        state
            .finished
            .sleep_until(|| self.system.is_finished())
            .await;
        let at = now();
        self.system.report_survivors().await;
        self.screen.present_last().await;
        if let Some(network) = self.network {
            network.finish().await;
        }
        if let (Ok(root), Ok(shares)) = (&root, shares) {
            self.system.vfs.hints.send(&self.system.vfs.root());
            self.unmount(Some(&**root).filter(|_| !discard_disk), shares)
                .await;
        }
        self.card
            .inspect(|card| records::send(&Record::Underruns(card.underruns.get())));
        records::send(&Record::InputTaken(self.monitor.input_taken()));
        self.monitor.drain_outputs().await;
        records::trace::finish();
        let outcome = state.outcome.get().cloned().expect("the run has finished");
        records::send(&Record::Finished {
            outcome,
            at,
            stolen: redline_machine::stolen(redline_machine::current_cpu()),
        });
        self.monitor.drain_records().await;
        redline_machine::power_off();
    }

    /// Ends the run because the first program could not start.
    fn fail(self, step: StartStep, error: Error, reason: String) {
        let errno = error.number;
        self.system.finish(Outcome::NotStarted {
            step,
            errno,
            reason,
        });
    }

    fn start(self, disk: Rc<Ext3>, shares: &'static Shares, config: Config) {
        let vfs = self.system.vfs;
        vfs.attach(vfs.new_mount(shares.root(disk), b"/dev/vda"), None);
        let first = async move |thread: &Thread| {
            if let Err((step, error)) = self.prepare(thread, shares, config).await {
                self.fail(step, error, error.reason.into());
            }
        };
        if let Err(error) = process::start_first(self.system, first) {
            self.fail(StartStep::Exec, error, error.reason.into());
        }
    }

    /// What the first thread does to get its program.
    async fn prepare(
        self,
        thread: &Thread,
        shares: &Shares,
        config: Config,
    ) -> Result<(), (StartStep, Error)> {
        let at = |step| move |error| (step, error);
        let mounted = mounts::mount_all(thread, self.disk, &config).await;
        mounted.map_err(at(StartStep::Mount))?;
        shares.mount(thread).await.map_err(at(StartStep::Share))?;
        self.system
            .vfs
            .hints
            .enable(config.tell_of_missing_files, config.tell_of_written_files);
        thread.fs().umask.set(config.umask);
        let groups = config.user.groups.into_iter().map(Gid).collect();
        let user = Credentials::of_user(Uid(config.user.uid), Gid(config.user.gid), groups);
        _ = thread.change_credentials(|own| Ok(core::mem::replace(own, user)));
        let streams = self
            .monitor
            .open_streams(thread, config.merge_output, config.terminal);
        streams.await.map_err(at(StartStep::Exec))?;
        for (fd, _) in (0..)
            .zip(config.closed_streams)
            .filter(|(_, closed)| *closed)
        {
            _ = thread.process.files.close(vfs::Fd(fd));
        }
        let enter = async {
            let folder = vfs::resolve(thread, thread.fs().root(), &config.workdir, true).await?;
            folder.check_search(&thread.credentials()).and(Ok(folder))
        };
        thread
            .fs()
            .workdir
            .replace(enter.await.map_err(at(StartStep::Workdir))?);
        let (path, arguments, environment) = (config.program, config.arguments, config.environment);
        let invocation = Invocation {
            path,
            arguments,
            environment,
        };
        process::exec(thread, invocation)
            .await
            .map_err(at(StartStep::Exec))
    }

    /// Leaves the shares whole, and the disk clean if it is kept. The monitor hears of it for as long
    /// as the disk makes progress.
    async fn unmount(self, disk: Option<&Ext3>, shares: &Shares) {
        let progress = &self.disk.finished_requests;
        sched::spawn_kernel_task(Class::Interactive, async {
            let mut last = 0;
            loop {
                if core::mem::replace(&mut last, progress.get()) != last {
                    records::send(&Record::Syncing);
                }
                sched::sleep(Nanos::from_secs(1)).await;
            }
        });
        let mut result = shares.flush().await;
        if let Some(disk) = disk {
            result = disk.unmount().await.and(result);
        }
        if let Err(Error { reason, .. }) = result {
            records::send(&Record::SyncFailed {
                reason: reason.into(),
            });
        }
    }
}
