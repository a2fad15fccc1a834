//! The guest's physical address space.
//!
//! | range | holds |
//! |---|---|
//! | below 2 MiB | nothing, so an overflow of the kernel's stack faults |
//! | [`LOW_RAM`] | the kernel, the boot block and the boot page tables |
//! | [`MMIO`] | the doorbell and the virtio devices |
//! | from [`HIGH_RAM_START`] | the encoded [`Config`](crate::boot::Config), then free memory |
//!
//! Keeping the bulk of memory above 4 GiB makes it one piece, clear of the addresses that KVM
//! reserves for itself. The kernel sees all of it from the start of [`KERNEL_SPACE`] on.

use core::ops::Range;

const MIB: u64 = 1 << 20;

/// Bytes in a page.
pub const PAGE_SIZE: usize = 4096;

/// The kernel's virtual addresses, which are those of one top-level entry. They lie in the lower half,
/// since they are for ring 3, and where Linux puts nothing unless a program insists.
pub const KERNEL_SPACE: Range<u64> = 0x6f00 << 32..0x6f80 << 32;

/// The small piece of RAM that the kernel is linked for.
pub const LOW_RAM: Range<u64> = 2 * MIB..6 * MIB;
/// Where the kernel's ELF segments must lie.
pub const KERNEL: Range<u64> = LOW_RAM.start..LOW_RAM.end - (544 << 10);
/// The [`BootBlock`](crate::boot::BootBlock).
pub const BOOT_BLOCK: u64 = KERNEL.end;
/// A 64-bit word in which the kernel says up to which address it wants the host to back high RAM,
/// before it writes to [`BACKING_KICK`].
pub const BACKING_WANTED: u64 = BOOT_BLOCK + 0x800;
/// A 64-bit word in which the monitor says how far it has come with that.
pub const BACKING_DONE: u64 = BACKING_WANTED + 64;
/// A 64-bit word that changes whenever the vCPUs have stood still, because the monitor was stopped or
/// the host suspended.
pub const PAUSES: u64 = BACKING_DONE + 64;
/// A 64-bit word in which the monitor answers [`Doorbell::Clock`], in nanoseconds since 1970.
pub const HOST_CLOCK: u64 = PAUSES + 8;
/// The words of [`realtime`](crate::realtime).
pub const REALTIME_WORDS: u64 = PAUSES + 64;
/// A page where the kernel leaves the UTF-8 text of a panic, ended by a zero byte.
pub const PANIC_TEXT: u64 = BOOT_BLOCK + 0x1000;
/// KVM's 64-byte steal-time record of each vCPU. It stays zero on a host that keeps none.
pub const STEAL_TIME: u64 = BOOT_BLOCK + 0x2000;
/// Room for the boot page tables. The top-level table comes first.
pub const PAGE_TABLES: Range<u64> = BOOT_BLOCK + 0x3000..LOW_RAM.end;

/// Device registers.
pub const MMIO: Range<u64> = 0xd000_0000..0xd000_0000 + 2 * MIB;
/// A 32-bit write of a [`Doorbell`] value here reaches the monitor.
pub const DOORBELL: u64 = MMIO.start;
/// A 32-bit write here makes the monitor look at [`BACKING_WANTED`].
pub const BACKING_KICK: u64 = DOORBELL + 8;
/// A 32-bit write here makes the monitor look at [`REALTIME_WORDS`].
pub const REALTIME_KICK: u64 = DOORBELL + 16;
/// Bytes of registers that each virtio device has.
pub const DEVICE_SIZE: u64 = 0x1000;

/// Where all other RAM starts. Its size is a multiple of 2 MiB.
pub const HIGH_RAM_START: u64 = 1 << 32;
/// The least RAM, low and high together, that the kernel runs in.
pub const MIN_MEMORY: u64 = 16 * MIB;
/// The most RAM that the boot page tables can map.
pub const MAX_MEMORY: u64 = 128 << 30;

/// The most vCPUs.
pub const MAX_CPUS: usize = 64;

/// The vector of every device interrupt: an edge-triggered MSI to CPU 0. The kernel looks at the
/// used rings to see what happened, so it never reads or acknowledges an interrupt status.
pub const DEVICE_VECTOR: u8 = 0x21;

/// The display's width in pixels.
pub const DISPLAY_WIDTH: u32 = 1280;
/// The display's height in pixels.
pub const DISPLAY_HEIGHT: u32 = 720;

/// The virtio devices. All but the last three are always present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Device {
    /// virtio-blk with the root file system.
    Root = 1,
    /// virtio-gpu.
    Gpu,
    /// virtio-console for standard input and output. The monitor reads its input only while a
    /// buffer is posted, and returns a buffer empty at the end of input.
    Stdio,
    /// virtio-console for standard error.
    Stderr,
    /// virtio-console that carries [`control`](crate::control) messages.
    Control,
    /// virtio-input for the window's keys. The kernel sets it up only when a program asks for it.
    Keyboard,
    /// virtio-input for the window's pointer: buttons, wheels, and a position from 0 to 32,767 each
    /// way across the picture. It too is set up late.
    Pointer,
    /// virtio-fs, if any folder of the host's is shared.
    Shares,
    /// The [socket device](crate::net), if the guest has any way to the host's network.
    Sockets,
    /// [virtio-snd](crate::sound), if the guest's sound goes anywhere.
    Sound,
}

impl Device {
    /// The address of the device's registers.
    pub const fn base(self) -> u64 {
        MMIO.start + self as u64 * DEVICE_SIZE
    }
}

/// What the kernel asks of the monitor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doorbell {
    /// The run is over, and the devices have taken all output and records.
    PowerOff = 1,
    /// The kernel panicked; see [`PANIC_TEXT`].
    Panic = 2,
    /// This vCPU has long been waiting for another, which the host may not be running. It goes on
    /// afterwards.
    Yield = 3,
    /// Store the time of day at [`HOST_CLOCK`]. The vCPU goes on afterwards.
    Clock = 4,
}
