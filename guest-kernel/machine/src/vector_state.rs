//! The x87, SSE and AVX registers, saved with `xsave`.

use alloc::boxed::Box;
use alloc::vec;
use core::arch::asm;
use core::arch::x86_64::__cpuid_count;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Late;

/// The legacy area, which `fxsave` would write.
const LEGACY_SIZE: usize = 512;
const HEADER_END: usize = LEGACY_SIZE + 64;
const MXCSR: usize = 24;
/// In the standard format, no component that we save ends after this on any CPU.
const LARGEST_SIZE: usize = 2816;
/// AMX tile data. The monitor does not enable it, and a Linux host keeps it from a process that
/// has not asked, so no task can use it even where XCR0 shows it.
const TILE_DATA: u64 = 1 << 18;

struct Format {
    mask: u64,
    size: usize,
    valid_mxcsr: u32,
}

static FORMAT: Late<Format> = Late::unset();

/// Finds what tasks can use. On some hosts ring 3 has the host's XCR0, not the one that the
/// monitor set, while the size that CPUID gives is still for the monitor's. So both the mask and
/// the size come from `xgetbv` in ring 3.
pub(crate) fn init() {
    let mut legacy = [Line([0; 64]); LEGACY_SIZE / 64];
    let (low, high): (u32, u32);
    // SAFETY: CR4.OSXSAVE is set, and `legacy` is aligned and as large as `fxsave` needs.
    unsafe {
        asm!("xgetbv", in("ecx") 0, out("eax") low, out("edx") high);
        asm!("fxsave64 [{}]", in(reg) legacy.as_mut_ptr());
    }
    let mask = (u64::from(high) << 32 | u64::from(low)) & !TILE_DATA;
    let end = |component| match __cpuid_count(0xd, component) {
        hidden if hidden.eax == 0 => LARGEST_SIZE,
        known => (known.ebx + known.eax) as usize,
    };
    let size = (2..63)
        .filter(|bit| mask >> bit & 1 != 0)
        .map(end)
        .fold(HEADER_END, usize::max);
    let valid_mxcsr = match u32::from_le_bytes(field(legacy.as_bytes(), MXCSR + 4)) {
        0 => 0xffbf,
        reported => reported,
    };
    FORMAT.init(Format {
        mask,
        size: size.next_multiple_of(64),
        valid_mxcsr,
    });
}

pub(crate) fn mask() -> u64 {
    FORMAT.mask
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    core::array::from_fn(|index| bytes[offset + index])
}

#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C, align(64))]
struct Line([u8; 64]);

/// An `xsave` area in the standard format. It always holds what `xrstor` accepts.
#[derive(Clone)]
pub struct VectorState(Box<[Line]>);

/// The bytes are not a state that the CPU would load.
#[derive(Clone, Copy, Debug)]
pub struct InvalidState;

impl Default for VectorState {
    /// The state that a new program starts with.
    fn default() -> Self {
        let mut lines = vec![Line([0; 64]); FORMAT.size / 64].into_boxed_slice();
        let bytes = lines.as_mut_bytes();
        bytes[..2].copy_from_slice(&0x37f_u16.to_le_bytes());
        bytes[MXCSR..][..4].copy_from_slice(&0x1f80_u32.to_le_bytes());
        Self(lines)
    }
}

impl VectorState {
    /// The components that are saved, as bits of XCR0.
    pub fn components() -> u64 {
        FORMAT.mask
    }

    /// Bytes in an area.
    pub fn size() -> usize {
        FORMAT.size
    }

    /// The area as `xsave` wrote it.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// Takes a state that a task wrote: a whole area, or the 512 bytes of `fxsave`.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, InvalidState> {
        if bytes.len() != LEGACY_SIZE && bytes.len() != FORMAT.size {
            return Err(InvalidState);
        }
        let mut state = Self::default();
        let area = state.0.as_mut_bytes();
        area[LEGACY_SIZE] = 0b11;
        area[..bytes.len()].copy_from_slice(bytes);
        let valid = u32::from_le_bytes(field(area, MXCSR)) & !FORMAT.valid_mxcsr == 0
            && u64::from_le_bytes(field(area, LEGACY_SIZE)) & !FORMAT.mask == 0
            && area[LEGACY_SIZE + 8..HEADER_END]
                .iter()
                .all(|&byte| byte == 0);
        valid.then_some(state).ok_or(InvalidState)
    }

    pub(crate) fn as_mut_ptr(&mut self) -> *mut u8 {
        self.0.as_mut_ptr().cast()
    }
}
