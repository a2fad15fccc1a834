//! System V's objects.

pub mod shm;

/// All of them.
#[derive(Default)]
pub struct Ipc {
    pub segments: shm::Segments,
}
