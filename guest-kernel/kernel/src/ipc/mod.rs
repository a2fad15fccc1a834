//! Files and objects through which tasks tell each other, or hear from the kernel, of events.

pub mod epoll;
pub mod eventfd;
pub mod inotify;
pub mod locks;
pub mod memfd;
pub mod signalfd;
pub mod sysv;
pub mod timerfd;

use crate::fs::{Kind, Metadata, Volume};

/// The metadata of a file that is only an object of the kernel's. Linux gives it no type.
fn anonymous() -> Metadata {
    Metadata {
        mode: 0o600,
        ..Metadata::synthetic(Volume::Unnamed, 0, Kind::File, 0)
    }
}
