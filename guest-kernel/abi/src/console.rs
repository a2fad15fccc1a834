//! What Redline adds to virtio-console, whose input otherwise has no end.

/// A device-specific feature bit that the virtio specification leaves unassigned. With it, a receive
/// buffer that comes back empty says that the input has ended.
pub const FEATURE_END_OF_INPUT: u64 = 1 << 23;
