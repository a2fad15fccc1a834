//! A file system device (virtio 1.2, section 5.11) that serves folders of the host's.
//!
//! Each class of task has a queue and threads of its own, and no lock is held while the host is at
//! work, so a slow best-effort request holds up no interactive one.
//!
//! The guest names files by numbers that [`nodes`] hands out. Every use of one goes down from its
//! share's descriptor one name at a time, follows no link, and checks that it has arrived at the
//! same file. So only an open file costs a descriptor, where `virtiofsd` and `fuse-backend-rs` keep
//! one for every file that the guest knows unless they have a privilege.

mod attributes;
mod files;
mod identity;
mod listing;
mod locks;
mod names;
mod nodes;
mod request;
mod share;
mod walk;
mod workers;

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, MutexGuard};

use virtio_bindings::virtio_ids::VIRTIO_ID_FS;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_INDIRECT_DESC;

use self::nodes::Nodes;
pub use self::share::{Ids, Share};
use crate::descriptors::{Budget, OpenFile};
use crate::{Config, Device, Service};

type Result<T = ()> = std::result::Result<T, rustix::io::Errno>;

/// The most descriptors that the server uses besides those of [`FileServer::most_open`].
pub const SPARE_DESCRIPTORS: usize = 80;

/// A file server, before it is a device.
pub struct FileServer {
    /// What it serves.
    pub shares: Vec<Share>,
    /// The most files that it keeps open or locked. The last eighth are for interactive tasks.
    pub most_open: usize,
    /// The most files that the guest may know at once.
    pub most_known: usize,
    /// Whether best-effort requests have a lower priority on the host.
    pub classes: bool,
    /// Whether best-effort writers wait for the host's disk, and so cannot fill its cache.
    pub limits_dirty_data: bool,
    /// What each thread calls before it looks at the guest.
    pub confine: Box<dyn Fn() + Send + Sync>,
}

/// What the threads share.
struct Server {
    settings: FileServer,
    nodes: Mutex<Nodes>,
    descriptors: Budget,
    /// Whether the monitor can give files away.
    is_root: bool,
    listings: Mutex<listing::Listings>,
    locks: Mutex<HashMap<locks::Holder, std::sync::Arc<OpenFile>>>,
    /// How many renames have begun, and how many of them [`Nodes`] has heard the end of.
    renames: [AtomicU64; 2],
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no holder of the lock panics")
}

fn ensure(condition: bool, error: rustix::io::Errno) -> Result {
    if condition { Ok(()) } else { Err(error) }
}

fn errno(error: std::io::Error) -> rustix::io::Errno {
    rustix::io::Errno::from_io_error(&error).unwrap_or(rustix::io::Errno::IO)
}

impl FileServer {
    /// The device.
    pub fn into_device(self) -> Device {
        const TAG: &[u8] = b"redline";
        const REQUEST_QUEUES: u32 = 2;
        let mut config = vec![0; 40];
        config[..TAG.len()].copy_from_slice(TAG);
        config[36..].copy_from_slice(&REQUEST_QUEUES.to_le_bytes());
        let server = Server {
            nodes: Mutex::new(Nodes::new(&self.shares, self.most_known)),
            descriptors: Budget::new(self.most_open),
            settings: self,
            is_root: rustix::process::geteuid().is_root(),
            listings: Mutex::default(),
            locks: Mutex::default(),
            renames: Default::default(),
        };
        let start = move |queues| workers::start(server, queues);
        Device {
            name: "files",
            id: VIRTIO_ID_FS,
            features: 1 << VIRTIO_RING_F_INDIRECT_DESC,
            config: Config::Fixed(config),
            service: Service::Joint(1 + REQUEST_QUEUES as usize, Box::new(start)),
        }
    }
}
