//! A block device (virtio 1.2, section 5.2) with a queue for each class of task (§5).
//!
//! Three threads serve it. The dispatcher takes requests from both queues, lets
//! [`redline_policy::io`] order them, keeps the model's time and does the reads. The writer does the
//! writes and the flusher the flushes, since the host can keep either waiting for long.

mod deferred;
mod dispatch;
mod job;
mod model;
mod storage;
mod usage;
mod workers;

use std::io;
use std::sync::Arc;

use redline_abi::block::FEATURE_CLASSES;
pub use redline_policy::io::Discipline;
use virtio_bindings::virtio_blk::{VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_F_MQ, VIRTIO_BLK_F_SEG_MAX};
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_INDIRECT_DESC;

pub use self::deferred::Deferred;
use self::dispatch::Dispatcher;
pub use self::model::Model;
use self::storage::Storage;
pub use self::storage::{Backing, HostFailure};
pub use self::usage::{Ledger, Usage};
use crate::queue::MAX_SIZE;
use crate::{Config, Device, Service};

const QUEUES: u16 = 2;
const FEATURES: u64 = 1 << VIRTIO_BLK_F_SEG_MAX
    | 1 << VIRTIO_BLK_F_FLUSH
    | 1 << VIRTIO_BLK_F_MQ
    | 1 << VIRTIO_RING_F_INDIRECT_DESC
    | FEATURE_CLASSES;

/// A disk, before it is a device.
pub struct Disk {
    /// The files that hold its sectors, end to end.
    pub backings: Vec<Backing>,
    /// How long its transfers take.
    pub model: Model,
    /// The order in which it serves requests.
    pub discipline: Discipline,
    /// Where it counts what each process asks of it, if anywhere.
    pub ledger: Option<Ledger>,
    /// Is told of the host's first failure to read, and of its first to write.
    pub on_failure: Box<dyn Fn(HostFailure) + Send + Sync>,
}

/// Takes a disk's files away from the guest.
pub struct Plug(Arc<Storage>);

impl Plug {
    /// Waits for any write in progress, and makes all later ones fail.
    pub fn pull(self) {
        self.0.seal();
    }
}

impl Disk {
    /// The device, and the means to stop it writing.
    pub fn into_device(self) -> io::Result<(Device, Plug)> {
        let storage = Arc::new(Storage::new(self.backings, self.on_failure)?);
        let plug = Plug(storage.clone());
        // `capacity`, `seg_max` and `num_queues` of `virtio_blk_config`.
        let mut config = vec![0; 36];
        config[..8].copy_from_slice(&storage.sectors().to_le_bytes());
        config[12..14].copy_from_slice(&(MAX_SIZE - 2).to_le_bytes());
        config[34..].copy_from_slice(&QUEUES.to_le_bytes());
        let start = move |queues| {
            Dispatcher::start(queues, storage, self.model, self.discipline, self.ledger)
        };
        let device = Device {
            name: "block",
            id: VIRTIO_ID_BLOCK,
            features: FEATURES,
            config: Config::Fixed(config),
            service: Service::Joint(QUEUES.into(), Box::new(start)),
        };
        Ok((device, plug))
    }
}

const DUTY: crate::Duty = crate::Duty::Shared(redline_abi::realtime::Service::Disk);
