//! A virtqueue, and the loop that serves it.

use std::io::{self, Read, Write};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering, fence};
use std::sync::{Arc, Mutex, MutexGuard, RwLock, RwLockReadGuard};

use virtio_bindings::virtio_mmio::{VIRTIO_MMIO_INT_CONFIG, VIRTIO_MMIO_INT_VRING};
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{DescriptorChain, QueueOwnedT, QueueT, Reader, Writer};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EventFd};
use zerocopy::{FromBytes, IntoBytes};

/// The most descriptors that a queue can have, and a chain too.
pub const MAX_SIZE: u16 = 256;

/// Handles the requests of one queue, in order. It may block.
pub trait Server: Send {
    /// The request goes back to the driver afterwards, with what was written to it. An error means
    /// that the request was too short, or that the device was reset under it.
    fn serve(&mut self, request: &mut Request) -> io::Result<()>;

    /// Forgets what the driver has set up.
    fn reset(&mut self) {}

    fn duty(&self) -> crate::Duty {
        crate::Duty::Interactive
    }
}

/// What the queues of one device share.
pub struct Shared {
    pub memory: GuestMemoryMmap,
    pub interrupt: EventFd,
    pub interrupt_status: AtomicU32,
    /// The feature bits that the driver accepted.
    pub features: AtomicU64,
    /// The driver corrupted a ring.
    pub needs_reset: AtomicBool,
    /// The device is gone, and its threads should end.
    pub removed: AtomicBool,
}

impl Shared {
    /// Every call interrupts, so a driver need not acknowledge.
    fn raise(&self, cause: u32) {
        self.interrupt_status.fetch_or(cause, Ordering::SeqCst);
        crate::threads::before_interrupt();
        signal(&self.interrupt);
    }
}

fn signal(event: &EventFd) {
    // This fails only if the counter is full, and then the event is pending anyway.
    let _ = event.write(1);
}

pub struct Queue {
    pub device: Arc<Shared>,
    state: Mutex<State>,
    /// Held for reading while the host works on the guest's buffers, which a reset waits out.
    loans: RwLock<()>,
    pub kick: EventFd,
}

struct State {
    ring: virtio_queue::Queue,
    /// The driver has finished setting the device up.
    running: bool,
    /// Counts resets. A request from before one must no longer touch the guest.
    epoch: u64,
    /// Chains that have been taken and not yet returned.
    in_flight: u16,
}

impl State {
    /// Whether the chains that were taken in `epoch` are still the device's.
    fn owns(&self, epoch: u64) -> bool {
        self.epoch == epoch && self.ring.ready()
    }
}

pub type Chain<'a> = DescriptorChain<&'a GuestMemoryMmap>;

impl Queue {
    pub fn new(device: Arc<Shared>) -> io::Result<Self> {
        Ok(Self {
            device,
            state: Mutex::new(State {
                ring: virtio_queue::Queue::new(MAX_SIZE).map_err(io::Error::other)?,
                running: false,
                epoch: 0,
                in_flight: 0,
            }),
            loans: RwLock::default(),
            kick: EventFd::new(EFD_CLOEXEC)?,
        })
    }

    /// The lock is never held while waiting for the host.
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder of the lock panics")
    }

    pub fn with_ring<R>(&self, access: impl FnOnce(&mut virtio_queue::Queue) -> R) -> R {
        access(&mut self.state().ring)
    }

    pub fn notify(&self) {
        signal(&self.kick);
    }

    pub fn start(&self) {
        self.state().running = true;
        self.notify();
    }

    pub fn reset(&self) {
        let _no_loans = self.loans.write().expect("no holder of the lock panics");
        let mut state = self.state();
        state.ring.reset();
        state.running = false;
        state.epoch += 1;
        state.in_flight = 0;
    }

    /// Once the driver has taken a queue out of use, nothing in it is touched.
    pub fn set_ready(&self, is_ready: bool) {
        let _no_loans = self.loans.write().expect("no holder of the lock panics");
        self.state().ring.set_ready(is_ready);
    }

    /// How many resets there have been.
    pub fn epoch(&self) -> u64 {
        self.state().epoch
    }

    /// Keeps the driver from taking back the buffers of this epoch, unless it already has.
    pub fn borrow(&self, epoch: u64) -> Option<RwLockReadGuard<'_, ()>> {
        let loan = self.loans.read().expect("no holder of the lock panics");
        self.state().owns(epoch).then_some(loan)
    }

    /// Serves requests until the device is removed.
    pub fn run(&self, server: &mut dyn Server) {
        let mut server_epoch = 0;
        while self.kick.read().is_ok() && !self.device.removed.load(Ordering::SeqCst) {
            while let Some((chain, epoch)) = self.pop() {
                if std::mem::replace(&mut server_epoch, epoch) != epoch {
                    server.reset();
                }
                let head = chain.head_index();
                let written = Request::new(self, epoch, chain).map_or(Some(0), |mut request| {
                    // The driver learns of a failure from the short reply.
                    let _ = server.serve(&mut request);
                    (!request.is_kept).then_some(request.written)
                });
                if let Some(written) = written {
                    self.complete(epoch, head, written as u32);
                }
            }
        }
    }

    /// Whether the driver has offered a chain that has not been taken.
    pub fn has_more(&self) -> bool {
        let ring = &self.state().ring;
        ring.ready()
            && ring
                .avail_idx(&self.device.memory, Ordering::Acquire)
                .is_ok_and(|index| index.0 != ring.next_avail())
    }

    /// The next chain, and the epoch that it belongs to.
    pub fn pop(&self) -> Option<(Chain<'_>, u64)> {
        let mut state = self.state();
        if !state.running || !state.ring.ready() {
            return None;
        }
        match state.ring.iter(&self.device.memory).map(|mut it| it.next()) {
            Ok(None) => None,
            Ok(Some(chain)) if state.in_flight < state.ring.size() => {
                state.in_flight += 1;
                Some((chain, state.epoch))
            }
            // The ring is corrupt, or offers a descriptor that is still in use.
            _ => {
                self.give_up(&mut state);
                None
            }
        }
    }

    pub fn complete(&self, epoch: u64, head: u16, written: u32) {
        let memory = &self.device.memory;
        let mut state = self.state();
        if !state.owns(epoch) {
            return;
        }
        state.in_flight -= 1;
        if state.ring.add_used(memory, head, written).is_err() {
            return self.give_up(&mut state);
        }
        // A driver clears the flag and then looks at the used ring; this is the mirror image.
        fence(Ordering::SeqCst);
        let flags = memory.load::<u16>(GuestAddress(state.ring.avail_ring()), Ordering::Relaxed);
        drop(state);
        if u32::from(flags.unwrap_or(0)) & VRING_AVAIL_F_NO_INTERRUPT == 0 {
            self.device.raise(VIRTIO_MMIO_INT_VRING);
        }
    }

    fn give_up(&self, state: &mut State) {
        state.running = false;
        self.device.needs_reset.store(true, Ordering::SeqCst);
        self.device.raise(VIRTIO_MMIO_INT_CONFIG);
    }
}

/// A descriptor chain as two byte streams, however the driver has split them.
pub struct Request<'a> {
    queue: &'a Queue,
    epoch: u64,
    reader: Reader<'a>,
    writer: Writer<'a>,
    written: usize,
    /// It stays with the device until a reset, and is not answered.
    pub is_kept: bool,
}

impl<'a> Request<'a> {
    /// `None` if the chain loops, breaks off, is too long or leaves guest memory.
    fn new(queue: &'a Queue, epoch: u64, chain: Chain<'a>) -> Option<Self> {
        if chain.clone().take(MAX_SIZE.into()).last()?.has_next() {
            return None;
        }
        let memory = &queue.device.memory;
        Some(Self {
            queue,
            epoch,
            reader: chain.clone().reader(memory).ok()?,
            writer: chain.writer(memory).ok()?,
            written: 0,
            is_kept: false,
        })
    }

    pub fn memory(&self) -> &'a GuestMemoryMmap {
        &self.queue.device.memory
    }

    /// The feature bits that the driver accepted.
    pub fn features(&self) -> u64 {
        self.queue.device.features.load(Ordering::SeqCst)
    }

    /// Room left to write.
    pub fn writable(&self) -> usize {
        self.writer.available_bytes()
    }

    pub fn read_value<T: FromBytes + IntoBytes>(&mut self) -> io::Result<T> {
        let mut value = T::new_zeroed();
        self.read_exact(value.as_mut_bytes())?;
        Ok(value)
    }

    /// Copies to or from the guest, unless the driver has taken its buffers back by a reset.
    fn copy(&mut self, copy: impl FnOnce(&mut Self) -> io::Result<usize>) -> io::Result<usize> {
        let state = self.queue.state();
        if !state.owns(self.epoch) {
            return Err(io::ErrorKind::ConnectionReset.into());
        }
        copy(self)
    }
}

impl Read for Request<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.copy(|request| request.reader.read(bytes))
    }
}

impl Write for Request<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.copy(|request| request.writer.write(bytes))?;
        self.written += count;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
