//! virtio-mmio block, console and GPU devices.
