//! The character devices, but for terminals.

pub mod alsa;
pub mod evdev;
pub mod framebuffer;
pub mod mem;
