//! Installs the ring-0 stub: its pages, its descriptor tables and the MSRs that lead to it.
//!
//! The stub's pages lie at one address in every address space, for ring 0 only. Tasks and the
//! kernel see different IDTs there, and only the kernel's has a gate for requests. So a task cannot
//! make one, and the stub spends no instruction on checking.

use core::arch::{asm, global_asm};
use core::mem::offset_of;
use core::ptr::NonNull;

use redline_abi::layout::{DEVICE_VECTOR, PAGE_SIZE, PAGE_TABLES};

use crate::descriptors::{
    Gate, Gdt, Idt, InterruptFrame, STUB_CS, Stack, TSS_SELECTOR, TablePointer, Tss,
};
use crate::page_table::{self, NO_EXECUTE, PRESENT, WRITABLE};
use crate::{Frame, USER_CS, USER_SS};

const CODE: u64 = 0xffff_ffff_8000_0000;
const DATA: u64 = CODE + PAGE_SIZE as u64;
const IDT: u64 = DATA + PAGE_SIZE as u64;

/// The stub's entries. The first 32 are the CPU's exceptions, and all but the last are vectors.
pub mod entry {
    pub const BREAKPOINT: usize = 3;
    pub const PAGE_FAULT: usize = 14;
    pub const TIMER: usize = 0x20;
    pub const DEVICE: usize = super::DEVICE_VECTOR as usize;
    pub const SPURIOUS: usize = 0x2f;
    pub const SYSCALL: usize = 0x30;
    pub const COUNT: usize = SYSCALL + 1;
}
const ENTRY_SIZE: usize = 64;

/// Where `syscall` jumps.
pub const SYSCALL_ADDRESS: u64 = CODE + (entry::SYSCALL * ENTRY_SIZE) as u64;

/// What the kernel asks of the stub.
#[derive(Clone, Copy)]
pub enum Request {
    /// Run the task that [`StubData`] describes.
    Resume,
    /// Wait for an interrupt.
    Halt,
}

impl Request {
    /// The code that writes so many MSRs, up to two, and then serves the request.
    pub fn handler(self, msr_writes: usize) -> u64 {
        let labels = match self {
            Self::Resume => [redline_resume_0, redline_resume_1, redline_resume_2],
            Self::Halt => [redline_halt_0, redline_halt_1, redline_halt_2],
        };
        mapped(labels[msr_writes])
    }
}

/// The handler between requests, when a breakpoint in the kernel is just that.
pub const NO_REQUEST: u64 = CODE + (entry::BREAKPOINT * ENTRY_SIZE) as u64;

pub mod msr {
    pub const APIC_BASE: u32 = 0x1b;
    pub const TSC_DEADLINE: u32 = 0x6e0;
    pub const EOI: u32 = 0x80b;
    pub const SPURIOUS_VECTOR: u32 = 0x80f;
    pub const LVT_TIMER: u32 = 0x832;
    pub const STAR: u32 = 0xc000_0081;
    pub const LSTAR: u32 = 0xc000_0082;
    pub const CSTAR: u32 = 0xc000_0083;
    pub const SFMASK: u32 = 0xc000_0084;
}

/// The page that one CPU's stub shares with the kernel.
#[repr(C)]
pub struct StubData {
    /// What a request pushes, which nothing reads.
    request_stack: [u64; 8],
    /// A trap pushes `frame` and perhaps `error_code`; a resumption pops `frame`.
    pub error_code: u64,
    pub frame: InterruptFrame,
    /// The task's registers that the stub needs for itself.
    pub rax: u64,
    pub rcx: u64,
    pub rdx: u64,
    pub cr3: u64,
    /// The handler of the kernel's next request.
    pub request: u64,
    landings: [InterruptFrame; entry::COUNT],
    gdt: Gdt,
    tss: Tss,
}

const TRAP_STACK: usize = offset_of!(StubData, frame) + size_of::<InterruptFrame>();
const _: () = assert!(size_of::<StubData>() <= PAGE_SIZE && TRAP_STACK.is_multiple_of(16));

/// The tables that `boot.s` loads. They serve for one trip back to ring 0.
#[repr(C, align(16))]
pub struct BootTables {
    gdt: Gdt,
    stack: [u64; 8],
    pub tss: Tss,
    pub idt: Idt,
}

pub static mut BOOT_TABLES: BootTables = BootTables {
    gdt: Gdt::new(0),
    stack: [0; 8],
    tss: Tss::new(0, 0),
    idt: [Gate::ABSENT; 256],
};

global_asm!(
    include_str!("stub.s"),
    rax = const offset_of!(StubData, rax),
    rcx = const offset_of!(StubData, rcx),
    rdx = const offset_of!(StubData, rdx),
    cr3 = const offset_of!(StubData, cr3),
    request = const offset_of!(StubData, request),
    frame = const offset_of!(StubData, frame),
    landings = const offset_of!(StubData, landings),
    kernel_cr3 = const PAGE_TABLES.start,
    entries = const entry::COUNT,
    entry_size = const ENTRY_SIZE,
    syscall = const entry::SYSCALL,
    eoi = const msr::EOI,
    tss_selector = const TSS_SELECTOR,
);

// Labels in `stub.s`. Only their addresses are used.
unsafe extern "C" {
    fn redline_stub();
    fn redline_request();
    fn redline_resume_0();
    fn redline_resume_1();
    fn redline_resume_2();
    fn redline_halt_0();
    fn redline_halt_1();
    fn redline_halt_2();
    fn redline_load_tables();
}

fn address(label: unsafe extern "C" fn()) -> u64 {
    label as usize as u64
}

/// Where ring 0 sees a label of the stub's page.
fn mapped(label: unsafe extern "C" fn()) -> u64 {
    CODE + (address(label) - address(redline_stub))
}

/// Puts `value` on a page that is never freed, and returns its address.
fn permanent_page<T>(value: T) -> u64 {
    const { assert!(size_of::<T>() <= PAGE_SIZE) };
    let page = Frame::zeroed()
        .expect("no memory for the stub")
        .into_address();
    // SAFETY: the page is ours, mapped, aligned and large enough.
    unsafe { (page as *mut T).write(value) };
    page
}

fn task_idt() -> Idt {
    let mut idt = [Gate::ABSENT; 256];
    for (vector, gate) in idt.iter_mut().enumerate().take(entry::SYSCALL) {
        *gate = Gate::new(CODE + (vector * ENTRY_SIZE) as u64, Stack::Trap);
    }
    idt[entry::BREAKPOINT] = idt[entry::BREAKPOINT].callable();
    idt
}

fn kernel_idt() -> Idt {
    let mut idt = task_idt();
    idt[entry::BREAKPOINT] = Gate::new(mapped(redline_request), Stack::Request).callable();
    idt
}

/// Builds the tables that map the stub with this IDT, and returns their top-level entry.
fn map_stub(data: u64, idt: Idt) -> u64 {
    let table = |index: usize, entries: &[u64]| {
        let mut table = [0; 512];
        table[index..][..entries.len()].copy_from_slice(entries);
        permanent_page(table) | page_table::SUPERVISOR_TABLE
    };
    let leaf = PRESENT | page_table::ACCESSED | page_table::DIRTY;
    let pages = [
        address(redline_stub) | leaf,
        data | leaf | WRITABLE | NO_EXECUTE,
        permanent_page(idt) | leaf | NO_EXECUTE,
    ];
    table(page_table::index(CODE, 2), &[table(0, &[table(0, &pages)])])
}

/// Installs the stub on this CPU. On each entry it enters the kernel at `landing(entry)`, with
/// `stack` in rsp. Returns the kernel's view of the stub's data.
///
/// # Safety
///
/// Call it once, while the boot tables are loaded. The landing code must expect that state.
pub unsafe fn install(landing: impl Fn(usize) -> u64, stack: u64) -> NonNull<StubData> {
    let data = permanent_page(StubData {
        request_stack: [0; 8],
        error_code: 0,
        frame: InterruptFrame::default(),
        rax: 0,
        rcx: 0,
        rdx: 0,
        cr3: 0,
        request: NO_REQUEST,
        landings: core::array::from_fn(|entry| InterruptFrame {
            rip: landing(entry),
            cs: USER_CS.into(),
            rflags: 2,
            rsp: stack,
            ss: USER_SS.into(),
        }),
        gdt: Gdt::new(DATA + offset_of!(StubData, tss) as u64),
        tss: Tss::new(
            DATA + TRAP_STACK as u64,
            DATA + offset_of!(StubData, error_code) as u64,
        ),
    });
    page_table::TASK_STUB_ENTRY.init(map_stub(data, task_idt()));
    let kernel_entry = (PAGE_TABLES.start as *mut u64).wrapping_add(page_table::index(CODE, 3));
    // SAFETY: this is an unused entry of the kernel's top-level table.
    unsafe { kernel_entry.write_volatile(map_stub(data, kernel_idt())) };
    // SAFETY: the tables are complete and mapped, and the caller vouches for the boot tables.
    unsafe { load_tables() };
    NonNull::new(data as *mut StubData).expect("no frame is at address 0")
}

/// Goes through ring 0 to switch to the stub's tables and to set up `syscall` and the APIC.
///
/// # Safety
///
/// The boot tables must be loaded, and the stub mapped.
unsafe fn load_tables() {
    const X2APIC_ON_BOOT_CPU: u64 = 0xfee0_0d00;
    const APIC_ENABLED: u64 = 1 << 8;
    const DEADLINE_MODE: u64 = 2 << 17;
    /// TF, IF, DF, IOPL, NT and AC: all that could upset the stub.
    const MASKED_FLAGS: u64 = 0x4_7700;
    let msrs = [
        (
            msr::STAR,
            u64::from(USER_CS - 16) << 48 | u64::from(STUB_CS) << 32,
        ),
        (msr::LSTAR, SYSCALL_ADDRESS),
        (msr::CSTAR, SYSCALL_ADDRESS),
        (msr::SFMASK, MASKED_FLAGS),
        (msr::APIC_BASE, X2APIC_ON_BOOT_CPU),
        (msr::SPURIOUS_VECTOR, APIC_ENABLED | entry::SPURIOUS as u64),
        (msr::LVT_TIMER, DEADLINE_MODE | entry::TIMER as u64),
    ]
    .map(|(number, value)| [number.into(), value]);
    let gdt = TablePointer::to::<Gdt>(DATA + offset_of!(StubData, gdt) as u64);
    let idt = TablePointer::to::<Idt>(IDT);

    let boot = &raw mut BOOT_TABLES;
    let stack = boot as u64 + offset_of!(BootTables, tss) as u64;
    // SAFETY: nothing else uses the boot tables. The gate leads to `redline_load_tables`, which
    // changes only the registers named here and returns.
    unsafe {
        (*boot).tss = Tss::new(stack, stack);
        (*boot).idt[entry::BREAKPOINT] =
            Gate::new(address(redline_load_tables), Stack::Request).callable();
        asm!(
            "int3",
            in("rdi") &gdt,
            in("rsi") &idt,
            inout("r8") msrs.as_ptr() => _,
            inout("r9") msrs.len() => _,
            out("rax") _,
            out("rcx") _,
            out("rdx") _,
        );
    }
}
