//! End-to-end tests that need only KVM and busybox-static.
//!
//! They check results, order and counts but never speed, so they also pass on an emulated CPU.

mod capabilities;
mod classes;
mod confinement;
mod copy_out;
mod cpus;
mod disk;
mod display;
mod durability;
mod edf;
mod failures;
mod garbage;
mod helpers;
mod hints;
mod host;
mod host_settings;
mod lines;
mod linux;
mod memory;
mod monitor;
mod network;
mod out_of_memory;
mod root;
mod sandbox;
mod scheduling;
mod shares;
mod sockets;
mod sound;
mod streams;
mod swap;
mod users;
