//! Open files on their way through sockets.
//!
//! No process holds them, so none can be killed to free them. They are therefore few, and sockets
//! that only keep each other alive are found and emptied.

use super::{Unix, UnixSocket};
use crate::prelude::*;
use crate::socket::SocketFile;
use crate::vfs::File;

/// How many descriptors may be on their way at once.
const MOST: usize = 1024;

#[derive(Default)]
pub(super) struct Registry {
    /// The files of each message that has any, by serial number.
    messages: RefCell<BTreeMap<u64, Vec<Weak<File>>>>,
    count: Cell<usize>,
}

/// Counts the files of one message as in flight, until it is dropped.
pub(super) struct InFlight(Rc<Unix>, u64);

impl InFlight {
    /// `None` if there are no files.
    pub fn new(family: &Rc<Unix>, files: &[Rc<File>]) -> Result<Option<Self>> {
        if files.is_empty() {
            return Ok(None);
        }
        let registry = &family.in_flight;
        let sockets = || files.iter().filter_map(|file| socket_of(file));
        let has_room = || {
            registry.count.get() + files.len() <= MOST
                && !(family.is_scarce() && sockets().any(UnixSocket::has_input))
        };
        if !has_room() {
            registry.collect_cycles();
        }
        ensure(has_room(), ETOOMANYREFS)?;
        sockets().for_each(|socket| socket.in_flight.update(|count| count + 1));
        registry.count.update(|count| count + files.len());
        let mut all = registry.messages.borrow_mut();
        let serial = all.last_key_value().map_or(0, |(last, _)| last + 1);
        all.insert(serial, files.iter().map(Rc::downgrade).collect());
        Ok(Some(Self(family.clone(), serial)))
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let registry = &self.0.in_flight;
        let files = registry
            .messages
            .borrow_mut()
            .remove(&self.1)
            .unwrap_or_default();
        registry.count.update(|count| count - files.len());
        for file in files.iter().filter_map(Weak::upgrade) {
            if let Some(socket) = socket_of(&file) {
                socket.in_flight.update(|count| count - 1);
                socket.changed.wake_all();
                socket.wake_starved();
            }
        }
    }
}

pub(super) fn socket_of(file: &File) -> Option<&UnixSocket> {
    let SocketFile(socket) = (&*file.ops as &dyn Any).downcast_ref()?;
    (&**socket as &dyn Any).downcast_ref()
}

/// The files that wait in a socket.
fn carried(file: &File) -> Vec<*const File> {
    let mut files = Vec::new();
    if let Some(socket) = socket_of(file) {
        socket.each_queue(|queue| files.extend(queue.files().map(|file| Rc::as_ptr(&file))));
    }
    files
}

impl Registry {
    /// Empties the sockets that no process can reach any more.
    pub fn collect_cycles(&self) {
        // Each socket in flight, and its references from anywhere but such sockets and this map.
        let mut suspects: BTreeMap<*const File, (Rc<File>, usize)> =
            (self.messages.borrow().values())
                .flatten()
                .filter_map(Weak::upgrade)
                .filter(|file| socket_of(file).is_some())
                .map(|file| (Rc::as_ptr(&file), (file, 0)))
                .collect();
        let mut inner = Vec::new();
        for (file, outside) in suspects.values_mut() {
            *outside = Rc::strong_count(file) - 1;
            inner.extend(carried(file));
        }
        for key in inner {
            suspects.entry(key).and_modify(|(_, outside)| *outside -= 1);
        }
        let held = suspects.iter().filter(|(_, (_, outside))| *outside > 0);
        let mut reachable: BTreeSet<_> = held.map(|(&key, _)| key).collect();
        while let Some(key) = reachable.pop_first() {
            if let Some((file, _)) = suspects.remove(&key) {
                reachable.extend(carried(&file));
            }
        }
        let lost = suspects.values().filter_map(|(file, _)| socket_of(file));
        lost.for_each(UnixSocket::empty);
    }
}
