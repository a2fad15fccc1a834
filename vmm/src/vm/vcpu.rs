//! A vCPU, and the thread that runs it.

use std::io::ErrorKind::{Interrupted, WouldBlock};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};
use std::{io, thread};

use kvm_ioctls::{VcpuExit, VcpuFd, VmFd};
use redline_abi::layout::{DOORBELL, Doorbell, HOST_CLOCK, PAGE_SIZE, PANIC_TEXT, PAUSES};
use redline_abi::realtime::Service;
use redline_devices::Duty;
use vm_memory::{Bytes, GuestAddress};

use super::cpuid::CpuModel;
use super::topology::Position;
use super::words::with_word;
use super::{Machine, registers};
use crate::failure::{Context, Failure, Result, printable};
use crate::mailbox::{Event, Mailbox};
use crate::sandbox::{self, Role};

const YIELD: [u8; 4] = (Doorbell::Yield as u32).to_le_bytes();
const CLOCK: [u8; 4] = (Doorbell::Clock as u32).to_le_bytes();

/// How often in a row KVM may ask to be tried again, with a millisecond in between.
const MOST_RETRIES: u32 = 1000;

pub struct Vcpu {
    fd: VcpuFd,
    index: u8,
}

impl Vcpu {
    pub fn new(vm: &VmFd, model: &CpuModel, position: Position) -> Result<Self> {
        let index = position.index;
        let fd = vm
            .create_vcpu(index.into())
            .cannot_so("make a vCPU", "lower --cpus")?;
        registers::initialise(&fd, model, position).cannot("set up a vCPU")?;
        Ok(Self { fd, index })
    }

    pub fn tsc_khz(&self) -> Result<u32> {
        self.fd.get_tsc_khz().cannot_so(
            "learn the rate of the time-stamp counter",
            "use a host with a stable one",
        )
    }

    /// Its time-stamp counter just now.
    pub fn counter(&self) -> Result<u64> {
        registers::time_stamp_counter(&self.fd).cannot("read the time-stamp counter")
    }

    pub fn start(
        mut self,
        entry: GuestAddress,
        machine: Arc<Machine>,
        mailbox: Mailbox,
    ) -> Result<()> {
        registers::set_entry(&self.fd, entry, self.index).cannot("set up a vCPU")?;
        let thread = thread::Builder::new().name(format!("vcpu-{}", self.index));
        let body = move || {
            block_signals();
            redline_devices::announce(Duty::Shared(Service::Vcpu(self.index)));
            sandbox::confine(Role::Vcpu);
            mailbox.send(match self.run(&machine) {
                Ok(()) => Event::PoweredOff,
                Err(failure) => Event::Fault(failure),
            });
        };
        thread.spawn(body).map(drop).cannot("start a vCPU's thread")
    }

    /// Runs the guest until it powers off.
    fn run(&mut self, machine: &Machine) -> Result<()> {
        let mut retries = 0;
        let misdeed = loop {
            let earlier_retries = std::mem::take(&mut retries);
            match self.fd.run().map_err(io::Error::from) {
                Ok(VcpuExit::MmioWrite(DOORBELL, data)) if data == YIELD => {
                    // Otherwise the place would go to some other process, for a whole time slice.
                    machine
                        .governor
                        .as_ref()
                        .inspect(|it| it.note_contention(self.index));
                    if machine.is_crowded || machine.governor.is_some() {
                        thread::yield_now();
                    }
                }
                Ok(VcpuExit::MmioWrite(DOORBELL, data)) if data == CLOCK => {
                    let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                    with_word(&machine.memory, HOST_CLOCK, |word| {
                        word.store(time.as_nanos() as u64, SeqCst)
                    });
                }
                Ok(VcpuExit::MmioWrite(DOORBELL, data)) => return doorbell(machine, data),
                Ok(VcpuExit::MmioWrite(address, data)) => match machine.bus.find(address) {
                    Some((device, offset)) => device.write(offset, data),
                    None => break format!("wrote to the unused address {address:#x}"),
                },
                Ok(VcpuExit::MmioRead(address, data)) => match machine.bus.find(address) {
                    Some((device, offset)) => device.read(offset, data),
                    None => break format!("read from the unused address {address:#x}"),
                },
                Ok(VcpuExit::Shutdown) => break "crashed with a triple fault".into(),
                Ok(VcpuExit::InternalError) => break "did something that KVM cannot run".into(),
                Ok(exit) => break format!("stopped with the KVM exit {exit:x?}"),
                // A stop of the monitor and a suspend of the host both end the call so. Nothing else
                // does, since the thread takes no signal.
                Err(error) if error.kind() == Interrupted => {
                    with_word(&machine.memory, PAUSES, |word| word.fetch_add(1, SeqCst));
                }
                Err(error) if error.kind() == WouldBlock && earlier_retries < MOST_RETRIES => {
                    retries = earlier_retries + 1;
                    thread::sleep(Duration::from_millis(1));
                }
                // KVM starts a thread of its own at the first run.
                Err(error) if error.kind() == WouldBlock => {
                    return Err(error).cannot_so(
                        "run the guest",
                        "check the host's limits on processes and threads",
                    );
                }
                Err(error) => return Err(error).cannot("run the guest"),
            }
        };
        Err(match self.fd.get_regs() {
            Ok(registers) => Failure::kernel(format!("{misdeed} at RIP {:#x}", registers.rip)),
            Err(_) => Failure::kernel(misdeed),
        })
    }
}

/// Leaves the signals that the monitor handles to its other threads.
fn block_signals() {
    use libc::{SIGCONT, SIGINT, SIGTERM, SIGWINCH};
    for signal in [SIGCONT, SIGINT, SIGTERM, SIGWINCH] {
        // It fails only for one that is blocked already.
        _ = vmm_sys_util::signal::block_signal(signal);
    }
}

fn doorbell(machine: &Machine, data: &[u8]) -> Result<()> {
    let rang = |bell: Doorbell| data == (bell as u32).to_le_bytes();
    if rang(Doorbell::PowerOff) {
        return Ok(());
    }
    if !rang(Doorbell::Panic) {
        return Err(Failure::kernel(format!("rang the doorbell with {data:x?}")));
    }
    let mut page = [0; PAGE_SIZE];
    let read = machine
        .memory
        .read_slice(&mut page, GuestAddress(PANIC_TEXT));
    read.cannot("read the text of the guest's panic")?;
    let text = page.split(|&byte| byte == 0).next().unwrap_or_default();
    Err(Failure::kernel(format!("panicked: {}", printable(text))))
}
