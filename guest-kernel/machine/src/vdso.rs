//! The machine code of the vDSO, which lets a task read the clock without a trap.

use alloc::vec::Vec;
use core::arch::global_asm;
use core::mem::offset_of;

use zerocopy::IntoBytes;

use crate::clock::{SCALE, Scale};

/// The Linux clock ids that count from 1970, as bits: REALTIME, REALTIME_COARSE and TAI.
pub const REAL_CLOCKS: u32 = 1 << 0 | 1 << 5 | 1 << 11;
/// Those that count from boot: MONOTONIC, MONOTONIC_RAW, MONOTONIC_COARSE and BOOTTIME.
pub const MONOTONIC_CLOCKS: u32 = 1 << 1 | 1 << 4 | 1 << 6 | 1 << 7;

/// Where the code keeps [`boot_time`](crate::clock::boot_time), which the kernel must store there.
pub const BOOT_TIME: usize = size_of::<Scale>();

global_asm!(
    include_str!("vdso.s"),
    scale_size = const BOOT_TIME + size_of::<u64>(),
    counter_at_boot = const offset_of!(Scale, counter_at_boot),
    multiplier = const offset_of!(Scale, multiplier),
    boot_time = const BOOT_TIME,
    real_clocks = const REAL_CLOCKS,
    monotonic_clocks = const MONOTONIC_CLOCKS,
);

unsafe extern "C" {
    static redline_vdso: u8;
    static redline_vdso_end: u8;
    static redline_vdso_clock_gettime: u8;
    static redline_vdso_gettimeofday: u8;
    static redline_vdso_time: u8;
}

/// Code that runs at any address, with the clock's scale inside it.
pub struct Code {
    /// The bytes.
    pub text: Vec<u8>,
    /// The name of each function, and its offset in `text`.
    pub functions: [(&'static str, usize); 3],
}

/// The vDSO's code for this boot.
pub fn code() -> Code {
    let start = &raw const redline_vdso;
    let offset = |label: *const u8| label as usize - start as usize;
    // SAFETY: the labels enclose read-only bytes of the kernel's image.
    let template =
        unsafe { core::slice::from_raw_parts(start, offset(&raw const redline_vdso_end)) };
    let mut text = template.to_vec();
    text[..size_of::<Scale>()].copy_from_slice(SCALE.as_bytes());
    let functions = [
        (
            "__vdso_clock_gettime",
            offset(&raw const redline_vdso_clock_gettime),
        ),
        (
            "__vdso_gettimeofday",
            offset(&raw const redline_vdso_gettimeofday),
        ),
        ("__vdso_time", offset(&raw const redline_vdso_time)),
    ];
    Code { text, functions }
}
