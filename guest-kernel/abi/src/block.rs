//! What Redline adds to virtio-blk, so that a request carries its class (§5).
//!
//! A driver that accepts `VIRTIO_BLK_F_MQ` and [`FEATURE_CLASSES`] has a queue for each class, and
//! puts a [`Tag`] in the reserved word of each request's header. To any other driver the device is
//! a plain one, and all its requests are best-effort.

use crate::spec::Class;

/// A device-specific feature bit that the virtio specification leaves unassigned.
pub const FEATURE_CLASSES: u64 = 1 << 23;

/// A request type for the interactive queue. Its data is pairs of little-endian 64-bit words: a
/// first sector and a count. Every waiting request that overlaps one of these ranges is served
/// from then on at least as urgently as this request's tag says. It completes at once.
pub const PROMOTE: u32 = 0x5244_0001;

/// The index of the queue for a class.
pub const fn queue_of(class: Class) -> u16 {
    match class {
        Class::BestEffort => 0,
        Class::Interactive => 1,
    }
}

/// Whose a request is, and how urgent within its class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tag {
    /// The process that caused it, or 0 for the kernel. It has 24 bits.
    pub owner: u32,
    /// From 0 (first) to 7. Only an interactive request has one.
    pub priority: u8,
    /// No task is waiting for it.
    pub background: bool,
}

impl Tag {
    /// As it lies in a header.
    pub const fn to_word(self) -> u32 {
        self.owner << 8 | (self.background as u32) << 3 | self.priority as u32 & 7
    }

    /// Reads what [`to_word`](Self::to_word) wrote.
    pub const fn from_word(word: u32) -> Self {
        Self {
            owner: word >> 8,
            priority: word as u8 & 7,
            background: word & 8 != 0,
        }
    }
}
