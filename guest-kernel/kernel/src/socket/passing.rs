//! Open files on their way through sockets.
//!
//! No process holds them, so none can be killed to free them. They are therefore few, and sockets
//! that only keep each other alive are found and emptied.

use alloc::collections::BTreeSet;
use core::any::Any;

use super::{Socket, SocketFile, traffic};
use crate::fs::File;
use crate::prelude::*;

/// How many descriptors may be on their way at once.
const MOST: usize = 1024;

/// The files of each message that has any, by serial number.
static IN_FLIGHT: Global<RefCell<BTreeMap<u64, Vec<Weak<File>>>>> =
    Global::new(RefCell::new(BTreeMap::new()));
static COUNT: Global<Cell<usize>> = Global::new(Cell::new(0));

/// Counts the files of one message as in flight, until it is dropped.
pub(super) struct Passage(u64);

impl Passage {
    /// `None` if there are no files.
    pub fn new(files: &[Rc<File>]) -> Result<Option<Self>> {
        if files.is_empty() {
            return Ok(None);
        }
        let sockets = || files.iter().filter_map(|file| socket_of(file));
        let has_room = || {
            COUNT.get() + files.len() <= MOST
                && !(traffic::is_scarce() && sockets().any(Socket::has_mail))
        };
        if !has_room() {
            collect_cycles();
        }
        ensure(has_room(), ETOOMANYREFS)?;
        sockets().for_each(|socket| socket.in_flight.update(|count| count + 1));
        COUNT.update(|count| count + files.len());
        let mut all = IN_FLIGHT.borrow_mut();
        let serial = all.last_key_value().map_or(0, |(last, _)| last + 1);
        all.insert(serial, files.iter().map(Rc::downgrade).collect());
        Ok(Some(Self(serial)))
    }
}

impl Drop for Passage {
    fn drop(&mut self) {
        let files = IN_FLIGHT.borrow_mut().remove(&self.0).unwrap_or_default();
        COUNT.update(|count| count - files.len());
        for file in files.iter().filter_map(Weak::upgrade) {
            if let Some(socket) = socket_of(&file) {
                socket.in_flight.update(|count| count - 1);
                socket.changed.wake_all();
            }
        }
    }
}

pub(super) fn socket_of(file: &File) -> Option<&Socket> {
    let SocketFile(socket) = (&*file.node as &dyn Any).downcast_ref()?;
    Some(socket)
}

/// The files that wait in a socket.
fn carried(file: &File) -> Vec<*const File> {
    let mut files = Vec::new();
    if let Some(socket) = socket_of(file) {
        socket.each_inbox(|inbox| files.extend(inbox.files().map(|file| Rc::as_ptr(&file))));
    }
    files
}

/// Empties the sockets that no process can reach any more.
pub fn collect_cycles() {
    // Each socket in flight, and its references from anywhere but such sockets and this map.
    let mut suspects: BTreeMap<*const File, (Rc<File>, usize)> = (IN_FLIGHT.borrow().values())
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
    lost.for_each(Socket::empty);
}
