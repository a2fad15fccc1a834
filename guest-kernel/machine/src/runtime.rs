//! What a freestanding Rust program needs: an entry point, an allocator, a panic handler, and the
//! memory routines that the compiler calls.

use core::arch::global_asm;
use core::fmt::{self, Write};
use core::mem::offset_of;
use core::panic::PanicInfo;

use redline_abi::layout::{DOORBELL, Doorbell, KERNEL_SPACE, PAGE_SIZE, PANIC_TEXT};

use crate::descriptors::{Gdt, TSS_SELECTOR};
use crate::stub::{BOOT_TABLES, BootTables, LAUNCHES};
use crate::{Boot, USER_CS, USER_SS, boot, heap};

#[global_allocator]
static ALLOCATOR: heap::Allocator = heap::Allocator;

#[used]
// SAFETY: the section holds nothing else, and only the monitor reads it.
#[unsafe(link_section = ".redline")]
static SIGNATURE: [u8; 16] = redline_abi::SIGNATURE;

global_asm!(
    include_str!("boot.s"),
    stack_size = const 256 << 10,
    tables = sym BOOT_TABLES,
    tss = const offset_of!(BootTables, tss),
    idt = const offset_of!(BootTables, idt),
    tss_descriptor = const TSS_SELECTOR,
    tss_selector = const TSS_SELECTOR,
    gdt_limit = const size_of::<Gdt>() - 1,
    user_cs = const USER_CS,
    user_ss = const USER_SS,
    doorbell = const DOORBELL,
    kernel_space = const KERNEL_SPACE.start,
    give_way = const Doorbell::Yield as u32,
    launches = sym LAUNCHES,
    main = sym main,
    other_main = sym boot::other_main,
);

global_asm!(include_str!("memory.s"));

extern "C" fn main() -> ! {
    // SAFETY: `entry!` defines the symbol with this type.
    unsafe extern "Rust" {
        safe fn redline_kernel_main(boot: Boot) -> !;
    }
    // SAFETY: only `_start` comes here.
    redline_kernel_main(unsafe { boot::init() })
}

/// Fills the panic page, dropping what does not fit.
struct PanicText(usize);

impl Write for PanicText {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes().take(PAGE_SIZE - 1 - self.0) {
            // SAFETY: the page is mapped and set aside for this, and the offset is inside it.
            unsafe {
                (crate::mapped(PANIC_TEXT) as *mut u8)
                    .add(self.0)
                    .write_volatile(byte)
            };
            self.0 += 1;
        }
        Ok(())
    }
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    let mut text = PanicText(0);
    let _ = write!(text, "{}", info.message());
    if let Some(place) = info.location() {
        let _ = write!(text, " ({}:{})", place.file(), place.line());
    }
    boot::ring(Doorbell::Panic)
}
