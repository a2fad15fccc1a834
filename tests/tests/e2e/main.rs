//! End-to-end tests that need only KVM and busybox-static.
//!
//! They check results, order and counts but never speed, so they also pass on an emulated CPU.

mod copy_out;
mod cpus;
mod disk;
mod display;
mod failures;
mod linux;
mod monitor;
mod scheduling;
