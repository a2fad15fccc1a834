//! End-to-end tests that need only KVM and busybox-static.
//!
//! They check results, order and counts but never speed, so they also pass on an emulated CPU.

mod display;
mod failures;
mod fixture;
mod linux;
mod monitor;
mod scheduling;
