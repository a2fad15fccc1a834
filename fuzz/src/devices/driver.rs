//! A driver that does nearly what the virtio specification says.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use arbitrary::Arbitrary;
use redline_devices::{Device, Mmio};
use virtio_bindings::virtio_mmio::*;
use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};
use zerocopy::{Immutable, IntoBytes};

use crate::{Number, values};

const PAGE: u64 = 4096;
/// Buffers lie here. Below is a page for each queue's rings, and above is no memory.
pub const DATA: Range<u64> = 2 * PAGE..32 * PAGE;
const QUEUE_SIZE: u16 = 64;
/// Offsets in a queue's page, which starts with its descriptors.
const AVAILABLE: u64 = 1024;
const USED: u64 = 2048;
/// `ACKNOWLEDGE`, `DRIVER`, `DRIVER_OK` and `FEATURES_OK`.
const STARTED: u32 = 15;
/// This only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(300);

/// A request in the terms of one type of device.
pub trait Request {
    /// The bytes for the device to read, and how many it may write.
    fn encode(&self) -> (Vec<u8>, usize);
}

#[derive(Arbitrary, Debug)]
enum Step<R> {
    Post(R, Shape),
    PostAndWait(R, Shape),
    /// Posts a request on the first queue, in the plainest way.
    Plain(R),
    Misuse(Misuse),
}

/// How a request becomes a chain.
#[derive(Arbitrary, Debug, Default)]
struct Shape {
    second_queue: bool,
    indirect: bool,
    /// Where each side is cut in two.
    cuts: [u8; 2],
    /// Which descriptor is wrong, and how.
    corruption: Option<(u8, Corruption)>,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Corruption {
    Address(Number),
    Len(Number),
    Flags(u8),
    Next(u8),
}

#[derive(Arbitrary, Debug)]
enum Misuse {
    /// Resets the device with requests in flight, and starts it without these features.
    Restart(u32),
    Write {
        offset: u16,
        value: Number,
        len: u8,
    },
    WriteRegister(u8, Number),
    Read {
        offset: u16,
        len: u8,
    },
    /// Overwrites part of a ring.
    Scribble(u16, u16),
    /// Offers so many chains without writing them.
    Flood(bool, u8),
}

#[derive(Clone, Copy, Immutable, IntoBytes)]
#[repr(C)]
struct Descriptor {
    address: u64,
    len: u32,
    flags: u16,
    next: u16,
}

#[derive(Clone, Copy, Default)]
struct Queue {
    posted: u16,
    /// Descriptors in use since the queue was last idle.
    taken: u16,
}

pub struct Driver {
    mmio: Mmio,
    memory: GuestMemoryMmap,
    queues: [Queue; 2],
    /// Which queues the device takes buffers from.
    served: [bool; 2],
    second: u32,
    free: u64,
    /// Since the last reset nothing can have hurt the rings, so every chain must come back.
    orderly: bool,
    /// Without these features the device may keep a chain.
    pub needed_features: u64,
    /// What the host does while the driver waits.
    pub meanwhile: Box<dyn Fn()>,
}

impl Driver {
    pub fn new(device: Device, served: [bool; 2]) -> Self {
        Self::with_second_queue(device, served, 1)
    }

    /// A driver whose second queue is the one with this index.
    pub fn with_second_queue(device: Device, served: [bool; 2], second: u32) -> Self {
        let memory = GuestMemoryMmap::from_ranges(&[(GuestAddress(0), DATA.end as usize)]).unwrap();
        let interrupt = EventFd::new(EFD_NONBLOCK).unwrap();
        let mut driver = Self {
            mmio: Mmio::new(device, memory.clone(), interrupt).unwrap(),
            memory,
            queues: Default::default(),
            served,
            second,
            free: DATA.start,
            orderly: true,
            needed_features: 0,
            meanwhile: Box::new(|| ()),
        };
        driver.restart(0);
        driver
    }

    /// Takes the steps that `bytes` stand for.
    pub fn follow<'a, R: Request + Arbitrary<'a>>(&mut self, bytes: &'a [u8]) {
        for step in values::<Step<R>>(bytes) {
            match step {
                Step::Post(request, shape) => _ = self.post(&request, &shape),
                Step::Plain(request) => _ = self.post(&request, &Shape::default()),
                Step::PostAndWait(request, shape) => {
                    self.post(&request, &shape);
                    self.wait();
                }
                Step::Misuse(misuse) => self.misbehave(misuse),
            }
        }
    }

    /// Resets the device and returns its reply to one request. It must touch no older buffer.
    pub fn call(&mut self, request: &impl Request) -> Vec<u8> {
        self.restart(0);
        let pattern = vec![0xee; (DATA.end - DATA.start) as usize];
        self.store(DATA.start, &pattern[..]);
        let reply = self.post(request, &Shape::default());
        self.wait();
        let rest = self.load(self.free, (DATA.end - self.free) as usize);
        assert!(pattern.starts_with(&rest), "it wrote after a reset");
        let len = GuestAddress(USED + 8);
        self.load(reply, self.memory.read_obj::<u32>(len).unwrap() as usize)
    }

    /// Whether these bytes are anywhere in the guest's memory.
    pub fn has_seen(&self, bytes: &[u8]) -> bool {
        self.load(0, DATA.end as usize)
            .windows(bytes.len())
            .any(|it| it == bytes)
    }

    fn set(&self, register: u32, value: u32) {
        self.mmio.write(register.into(), value.as_bytes());
    }

    fn store(&self, address: u64, value: &(impl IntoBytes + Immutable + ?Sized)) {
        let stored = (self.memory).write_slice(value.as_bytes(), GuestAddress(address));
        stored.unwrap();
    }

    fn load(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        (self.memory.read_slice(&mut bytes, GuestAddress(address))).unwrap();
        bytes
    }

    fn restart(&mut self, refused_features: u32) {
        self.set(VIRTIO_MMIO_STATUS, 0);
        self.store(0, &[0u8; DATA.start as usize]);
        let mut offered = 0u32;
        (self.mmio).read(VIRTIO_MMIO_DEVICE_FEATURES.into(), offered.as_mut_bytes());
        for (word, features) in [(0, offered & !refused_features), (1, 1)] {
            self.set(VIRTIO_MMIO_DRIVER_FEATURES_SEL, word);
            self.set(VIRTIO_MMIO_DRIVER_FEATURES, features);
        }
        for queue in 0..2 {
            let page = queue * PAGE as u32;
            self.set(VIRTIO_MMIO_QUEUE_SEL, queue * self.second);
            self.set(VIRTIO_MMIO_QUEUE_NUM, QUEUE_SIZE.into());
            self.set(VIRTIO_MMIO_QUEUE_DESC_LOW, page);
            self.set(VIRTIO_MMIO_QUEUE_AVAIL_LOW, page + AVAILABLE as u32);
            self.set(VIRTIO_MMIO_QUEUE_USED_LOW, page + USED as u32);
            self.set(VIRTIO_MMIO_QUEUE_READY, 1);
        }
        self.set(VIRTIO_MMIO_STATUS, STARTED);
        (self.queues, self.free) = (Default::default(), DATA.start);
        self.orderly = u64::from(refused_features) & self.needed_features == 0;
    }

    fn allocate(&mut self, len: usize) -> u64 {
        if self.free + len as u64 > DATA.end {
            self.free = DATA.start;
        }
        let start = self.free;
        self.free += len.next_multiple_of(16) as u64;
        start
    }

    /// Returns the address of the reply.
    fn post(&mut self, request: &impl Request, shape: &Shape) -> u64 {
        let queue = usize::from(shape.second_queue);
        if self.queues[queue].taken + 4 > QUEUE_SIZE {
            self.wait();
        }
        let (head, page) = (self.queues[queue].taken, queue as u64 * PAGE);
        let (given, room) = request.encode();
        let sides = [given.len(), room].map(|len| (self.allocate(len), len));
        self.store(sides[0].0, &given[..]);
        let chain = chain(sides, shape, if shape.indirect { 0 } else { head });
        self.orderly &= chain.iter().all(|descriptor| {
            descriptor.address >= DATA.start && descriptor.flags & VRING_DESC_F_INDIRECT as u16 == 0
        });
        if shape.indirect {
            let table = Descriptor {
                address: self.allocate(size_of_val(&chain)),
                len: size_of_val(&chain) as u32,
                flags: VRING_DESC_F_INDIRECT as u16,
                next: 0,
            };
            self.store(table.address, &chain);
            self.store(page + 16 * u64::from(head), &table);
        } else {
            self.store(page + 16 * u64::from(head), &chain);
        }
        // A buffer that is too long can overwrite an indirect table with any address.
        self.orderly &= !matches!(
            shape.corruption,
            Some((_, Corruption::Address(_) | Corruption::Len(_)))
        ) && self.free < DATA.end / 2;
        let slot = self.queues[queue].posted % QUEUE_SIZE;
        self.store(page + AVAILABLE + 4 + 2 * u64::from(slot), &head);
        self.queues[queue].taken += 4;
        self.offer(queue, 1);
        sides[1].0
    }

    fn offer(&mut self, queue: usize, count: u16) {
        let posted = &mut self.queues[queue].posted;
        *posted = posted.wrapping_add(count);
        let index = GuestAddress(queue as u64 * PAGE + AVAILABLE + 2);
        self.memory.store(*posted, index, SeqCst).unwrap();
        self.set(VIRTIO_MMIO_QUEUE_NOTIFY, queue as u32 * self.second);
    }

    fn is_idle(&self, queue: usize) -> bool {
        let index = GuestAddress(queue as u64 * PAGE + USED + 2);
        let used: u16 = self.memory.load(index, SeqCst).unwrap();
        !self.served[queue] || used == self.queues[queue].posted
    }

    /// Waits for every chain to come back if it must, and else for a moment.
    fn wait(&mut self) {
        let start = Instant::now();
        while !(self.is_idle(0) && self.is_idle(1)) {
            (self.meanwhile)();
            thread::sleep(Duration::from_micros(10));
            if !self.orderly {
                break;
            }
            assert!(start.elapsed() < PATIENCE, "a chain never came back");
        }
        self.queues.iter_mut().for_each(|queue| queue.taken = 0);
    }

    fn misbehave(&mut self, misuse: Misuse) {
        self.orderly &= matches!(misuse, Misuse::Read { .. });
        match misuse {
            Misuse::Restart(refused_features) => self.restart(refused_features),
            Misuse::Write { offset, value, len } => {
                let value = &value.get().to_le_bytes()[..usize::from(len % 9)];
                self.mmio.write((offset % 0x200).into(), value);
            }
            Misuse::WriteRegister(index, value) => {
                self.set(u32::from(index % 0x41) * 4, value.get() as u32);
            }
            Misuse::Read { offset, len } => {
                let value = &mut [0; 8][..usize::from(len % 9)];
                self.mmio.read((offset % 0x200).into(), value);
            }
            Misuse::Scribble(at, value) => self.store(u64::from(at) % DATA.start, &value),
            Misuse::Flood(queue, count) => self.offer(queue.into(), count.into()),
        }
    }
}

/// Two descriptors for each side, which is an address and a length. They are numbered from `first`.
fn chain(sides: [(u64, usize); 2], shape: &Shape, first: u16) -> [Descriptor; 4] {
    let mut chain = [0, 1, 2, 3].map(|index: usize| {
        let (address, len) = sides[index / 2];
        let cut = len.min(shape.cuts[index / 2].into());
        let (start, end) = [(0, cut), (cut, len)][index % 2];
        let writable = if index >= 2 { VRING_DESC_F_WRITE } else { 0 };
        let more = if index < 3 { VRING_DESC_F_NEXT } else { 0 };
        Descriptor {
            address: address + start as u64,
            len: (end - start) as u32,
            flags: (writable | more) as u16,
            next: first + index as u16 + 1,
        }
    });
    if let Some((index, corruption)) = shape.corruption {
        let descriptor = &mut chain[usize::from(index % 4)];
        match corruption {
            Corruption::Address(address) => descriptor.address = address.get(),
            Corruption::Len(len) => descriptor.len = len.get() as u32,
            Corruption::Flags(flags) => descriptor.flags = (flags % 8).into(),
            Corruption::Next(next) => {
                descriptor.flags |= VRING_DESC_F_NEXT as u16;
                descriptor.next = [first + u16::from(next % 4), 999][usize::from(next > 200)];
            }
        }
    }
    chain
}
