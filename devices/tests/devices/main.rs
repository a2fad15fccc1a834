//! The devices, in process, against the drivers of `virtio-drivers` and against bad drivers.

mod block;
mod classes;
mod console;
mod files;
mod gpu;
mod guest;
mod hostile;
mod input;
mod sound;
mod transport;
