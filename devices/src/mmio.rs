//! The registers of the MMIO transport (virtio 1.2, section 4.2).

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard};

use virtio_bindings::virtio_config::*;
use virtio_bindings::virtio_mmio::*;
use virtio_queue::QueueT;
use vm_memory::GuestMemoryMmap;
use vmm_sys_util::eventfd::EventFd;

use crate::queue::{self, Queue, Shared};
use crate::{Config, Device, Service, threads};

const MAGIC: u32 = u32::from_le_bytes(*b"virt");
const VENDOR: u32 = u32::from_le_bytes(*b"RDLN");
const VERSION_1: u64 = 1 << VIRTIO_F_VERSION_1;

/// A running device. Any thread may access its registers.
pub struct Mmio {
    id: u32,
    features: u64,
    config: Config,
    shared: Arc<Shared>,
    queues: Vec<Arc<Queue>>,
    registers: Mutex<Registers>,
}

#[derive(Default)]
struct Registers {
    status: u32,
    device_features_word: u32,
    driver_features_word: u32,
    driver_features: u64,
    queue: u32,
    /// For [`Config::Selected`].
    selectors: [u8; 2],
}

impl Mmio {
    /// The offset of the register to which a driver writes a queue's index, as 32 bits.
    pub const NOTIFY: u64 = VIRTIO_MMIO_QUEUE_NOTIFY as u64;

    /// Starts the device's threads. It signals `interrupt` to interrupt the driver.
    pub fn new(device: Device, memory: GuestMemoryMmap, interrupt: EventFd) -> io::Result<Self> {
        let mut mmio = Self {
            id: device.id,
            features: device.features | VERSION_1,
            config: device.config,
            shared: Arc::new(Shared {
                memory,
                interrupt,
                interrupt_status: 0.into(),
                features: 0.into(),
                needs_reset: false.into(),
                removed: false.into(),
            }),
            queues: Vec::new(),
            registers: Mutex::default(),
        };
        let count = match &device.service {
            Service::InOrder(servers) => servers.len(),
            Service::Joint(count, _) => *count,
        };
        for _ in 0..count {
            mmio.queues.push(Arc::new(Queue::new(mmio.shared.clone())?));
        }
        match device.service {
            Service::InOrder(servers) => {
                for (index, server) in servers.into_iter().enumerate() {
                    let Some(mut server) = server else { continue };
                    let queue = mmio.queues[index].clone();
                    let name = format!("{}-{index}", device.name);
                    let duty = server.duty();
                    threads::spawn(&name, duty, move || queue.run(&mut *server))?;
                }
            }
            Service::Joint(_, start) => start(mmio.queues.clone())?,
        }
        Ok(mmio)
    }

    /// For each queue in order, an event that does what a write to [`NOTIFY`](Self::NOTIFY) does.
    pub fn kicks(&self) -> impl Iterator<Item = &EventFd> {
        self.queues.iter().map(|queue| &queue.kick)
    }

    /// Handles a read. What does not exist reads as zero.
    pub fn read(&self, offset: u64, data: &mut [u8]) {
        data.fill(0);
        if let Some(start) = offset.checked_sub(VIRTIO_MMIO_CONFIG.into()) {
            let config = self.config().into_iter().skip(start as usize);
            data.iter_mut()
                .zip(config)
                .for_each(|(to, from)| *to = from);
        } else if data.len() == 4 {
            data.copy_from_slice(&self.read_register(offset as u32).to_le_bytes());
        }
    }

    /// Handles a write. One that the specification forbids is ignored.
    pub fn write(&self, offset: u64, data: &[u8]) {
        if let Some(start) = offset.checked_sub(VIRTIO_MMIO_CONFIG.into()) {
            let mut registers = self.registers();
            let selectors = registers.selectors.iter_mut().skip(start as usize);
            selectors.zip(data).for_each(|(to, from)| *to = *from);
        } else if let (Ok(offset), Ok(word)) = (offset.try_into(), data.try_into()) {
            self.write_register(offset, u32::from_le_bytes(word));
        }
    }

    fn config(&self) -> Vec<u8> {
        match &self.config {
            Config::Fixed(bytes) => bytes.clone(),
            Config::Selected(describe) => {
                let [select, subselect] = self.registers().selectors;
                let answer = describe(select, subselect);
                [
                    &[select, subselect, answer.len() as u8, 0, 0, 0, 0, 0],
                    &answer[..],
                ]
                .concat()
            }
        }
    }

    fn registers(&self) -> MutexGuard<'_, Registers> {
        self.registers.lock().expect("no holder of the lock panics")
    }

    fn read_register(&self, offset: u32) -> u32 {
        let registers = self.registers();
        let queue = self.queues.get(registers.queue as usize);
        match offset {
            VIRTIO_MMIO_MAGIC_VALUE => MAGIC,
            VIRTIO_MMIO_VERSION => 2,
            VIRTIO_MMIO_DEVICE_ID => self.id,
            VIRTIO_MMIO_VENDOR_ID => VENDOR,
            VIRTIO_MMIO_DEVICE_FEATURES => match registers.device_features_word {
                word @ 0..2 => (self.features >> (32 * word)) as u32,
                _ => 0,
            },
            VIRTIO_MMIO_QUEUE_NUM_MAX => queue.map_or(0, |_| queue::MAX_SIZE.into()),
            VIRTIO_MMIO_QUEUE_READY => queue.is_some_and(|q| q.with_ring(|r| r.ready())).into(),
            VIRTIO_MMIO_INTERRUPT_STATUS => self.shared.interrupt_status.load(Ordering::SeqCst),
            VIRTIO_MMIO_STATUS if self.shared.needs_reset.load(Ordering::SeqCst) => {
                registers.status | VIRTIO_CONFIG_S_NEEDS_RESET
            }
            VIRTIO_MMIO_STATUS => registers.status,
            // All ones: there is no shared memory region.
            VIRTIO_MMIO_SHM_LEN_LOW..=VIRTIO_MMIO_SHM_BASE_HIGH => u32::MAX,
            _ => 0,
        }
    }

    fn write_register(&self, offset: u32, value: u32) {
        let mut registers = self.registers();
        match offset {
            VIRTIO_MMIO_DEVICE_FEATURES_SEL => registers.device_features_word = value,
            VIRTIO_MMIO_DRIVER_FEATURES_SEL => registers.driver_features_word = value,
            VIRTIO_MMIO_DRIVER_FEATURES => registers.set_driver_features(value),
            VIRTIO_MMIO_QUEUE_SEL => registers.queue = value,
            VIRTIO_MMIO_QUEUE_NOTIFY => {
                if let Some(queue) = self.queues.get(value as usize) {
                    queue.notify();
                }
            }
            VIRTIO_MMIO_INTERRUPT_ACK => {
                let status = &self.shared.interrupt_status;
                status.fetch_and(!value, Ordering::SeqCst);
            }
            VIRTIO_MMIO_STATUS if value == 0 => self.reset(&mut registers),
            VIRTIO_MMIO_STATUS => self.advance(&mut registers, value),
            _ => {
                if let Some(queue) = self.queues.get(registers.queue as usize) {
                    match offset {
                        VIRTIO_MMIO_QUEUE_READY => queue.set_ready(value == 1),
                        _ => queue.with_ring(|ring| configure(ring, offset, value)),
                    }
                }
            }
        }
    }

    fn reset(&self, registers: &mut Registers) {
        *registers = Registers::default();
        self.queues.iter().for_each(|queue| queue.reset());
        self.shared.needs_reset.store(false, Ordering::SeqCst);
        self.shared.interrupt_status.store(0, Ordering::SeqCst);
    }

    /// Takes the next steps of initialisation. A driver can set status bits, but not clear them.
    fn advance(&self, registers: &mut Registers, status: u32) {
        let mut added = status & !registers.status & !VIRTIO_CONFIG_S_NEEDS_RESET;
        let accepted = registers.driver_features;
        if accepted & VERSION_1 == 0 || accepted & !self.features != 0 {
            added &= !VIRTIO_CONFIG_S_FEATURES_OK;
        }
        if (registers.status | added) & VIRTIO_CONFIG_S_FEATURES_OK == 0 {
            added &= !VIRTIO_CONFIG_S_DRIVER_OK;
        }
        registers.status |= added;
        if added & VIRTIO_CONFIG_S_DRIVER_OK != 0 {
            self.shared.features.store(accepted, Ordering::SeqCst);
            self.queues.iter().for_each(|queue| queue.start());
        }
    }
}

impl Registers {
    fn set_driver_features(&mut self, value: u32) {
        if self.status & VIRTIO_CONFIG_S_FEATURES_OK == 0 && self.driver_features_word < 2 {
            let shift = 32 * self.driver_features_word;
            self.driver_features &= !(u64::from(u32::MAX) << shift);
            self.driver_features |= u64::from(value) << shift;
        }
    }
}

fn configure(ring: &mut virtio_queue::Queue, offset: u32, value: u32) {
    match offset {
        _ if ring.ready() => {}
        VIRTIO_MMIO_QUEUE_NUM => ring.set_size(value.try_into().unwrap_or(0)),
        VIRTIO_MMIO_QUEUE_DESC_LOW => ring.set_desc_table_address(Some(value), None),
        VIRTIO_MMIO_QUEUE_DESC_HIGH => ring.set_desc_table_address(None, Some(value)),
        VIRTIO_MMIO_QUEUE_AVAIL_LOW => ring.set_avail_ring_address(Some(value), None),
        VIRTIO_MMIO_QUEUE_AVAIL_HIGH => ring.set_avail_ring_address(None, Some(value)),
        VIRTIO_MMIO_QUEUE_USED_LOW => ring.set_used_ring_address(Some(value), None),
        VIRTIO_MMIO_QUEUE_USED_HIGH => ring.set_used_ring_address(None, Some(value)),
        _ => {}
    }
}

impl Drop for Mmio {
    /// Each thread ends once its host call, if it is in one, returns.
    fn drop(&mut self) {
        self.shared.removed.store(true, Ordering::SeqCst);
        for queue in &self.queues {
            queue.reset();
            queue.notify();
        }
    }
}
