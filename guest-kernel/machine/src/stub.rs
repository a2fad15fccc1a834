//! Installs the ring-0 stub: its pages, its descriptor tables and the MSRs that lead to it.
//!
//! The stub's pages lie at one address in every address space, for ring 0 only. Tasks and the
//! kernel see different IDTs there, and only the kernel's has a gate for requests. So a task cannot
//! make one, and the stub spends no instruction on checking. Under `--unikernel` there is one IDT,
//! whose gate leads to a request only while the kernel is making that.

use alloc::vec::Vec;
use core::arch::{asm, global_asm};
use core::mem::offset_of;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU64, Ordering};

use redline_abi::layout::{DEVICE_VECTOR, KERNEL_SPACE, MAX_CPUS, PAGE_SIZE, PAGE_TABLES};

use crate::descriptors::{
    Gate, Gdt, Idt, InterruptFrame, STUB_CS, Stack, TSS_SELECTOR, TablePointer, Tss,
};
use crate::page_table::{self, NO_EXECUTE, PRESENT, WRITABLE};
use crate::{Frame, USER_CS, mapped, unikernel};

/// The stub's pages for each CPU lie from here on: code, data, the IDT, and a gap.
const BASE: u64 = 0xffff_ffff_8000_0000;
const PAGES_PER_CPU: usize = 4;
const DATA: u64 = PAGE_SIZE as u64;
const IDT: u64 = 2 * PAGE_SIZE as u64;

/// The stub's entries. The first 32 are the CPU's exceptions, and those before `SYSCALL` are vectors.
pub mod entry {
    pub const BREAKPOINT: usize = 3;
    pub const PAGE_FAULT: usize = 14;
    pub const TIMER: usize = 0x20;
    /// From another CPU.
    pub const CALL: usize = 0x22;
    pub const SPURIOUS: usize = 0x2f;
    pub const SYSCALL: usize = 0x30;
    /// The same, with no change of address space.
    pub const NEAR_SYSCALL: usize = 0x31;
    pub const COUNT: usize = NEAR_SYSCALL + 1;
    /// A `syscall` that has jumped straight into the kernel, past the stub.
    pub const JUMP: usize = COUNT;
    /// The kernel has not left at all.
    pub const NONE: usize = JUMP + 1;

    pub const fn is_interrupt(entry: usize) -> bool {
        matches!(entry, TIMER..=SPURIOUS)
    }
}
const _: () = assert!(entry::is_interrupt(DEVICE_VECTOR as usize));
const ENTRY_SIZE: usize = 64;
/// Bytes of code with which a vector's entry loads the kernel's CR3.
const CR3_LOAD_SIZE: usize = 8;
/// TF, IF, DF, IOPL, NT and AC: all that could upset the stub.
pub const MASKED_FLAGS: u64 = 0x4_7700;

/// What the kernel asks of the stub.
#[derive(Clone, Copy)]
pub enum Request {
    /// Run the task that [`StubData`] describes.
    Resume,
    /// Wait for an interrupt.
    Halt,
}

pub mod msr {
    pub const APIC_BASE: u32 = 0x1b;
    pub const TSC_DEADLINE: u32 = 0x6e0;
    pub const EOI: u32 = 0x80b;
    pub const SPURIOUS_VECTOR: u32 = 0x80f;
    pub const INTERRUPT_COMMAND: u32 = 0x830;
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
    /// The address of the last page fault.
    pub cr2: u64,
    /// The task's registers that a resumption needs for itself.
    pub rax: u64,
    pub rcx: u64,
    pub rdx: u64,
    pub cr3: u64,
    /// What `unikernel.s` pushes, what an interrupt does, and what the former finds above that.
    interrupt_stack: [u64; 4],
    pub interrupt_frame: InterruptFrame,
    switch: u64,
    landings: [InterruptFrame; entry::COUNT],
    gdt: Gdt,
    tss: Tss,
}

const TRAP_STACK: usize = offset_of!(StubData, frame) + size_of::<InterruptFrame>();
const INTERRUPT_STACK: usize = offset_of!(StubData, switch);
const _: () = assert!(INTERRUPT_STACK.is_multiple_of(16));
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
    tss: Tss::new(0, 0, 0),
    idt: [Gate::ABSENT; 256],
};

global_asm!(
    include_str!("stub.s"),
    rax = const offset_of!(StubData, rax),
    rcx = const offset_of!(StubData, rcx),
    rdx = const offset_of!(StubData, rdx),
    cr3 = const offset_of!(StubData, cr3),
    cr2 = const offset_of!(StubData, cr2),
    frame = const offset_of!(StubData, frame),
    landings = const offset_of!(StubData, landings),
    kernel_cr3 = const PAGE_TABLES.start,
    entries = const entry::COUNT,
    entry_size = const ENTRY_SIZE,
    syscall = const entry::SYSCALL,
    near_syscall = const entry::NEAR_SYSCALL,
    eoi = const msr::EOI,
    tss_selector = const TSS_SELECTOR,
);

// Labels in `stub.s`. Only their addresses are used.
unsafe extern "C" {
    fn redline_stub();
    fn redline_resume_0();
    fn redline_resume_1();
    fn redline_resume_2();
    fn redline_halt_0();
    fn redline_halt_1();
    fn redline_halt_2();
    fn redline_switch_0();
    fn redline_switch_1();
    fn redline_switch_2();
    fn redline_refresh_0();
    fn redline_refresh_1();
    fn redline_refresh_2();
    fn redline_write_msr();
    fn redline_load_cr3();
    fn redline_load_tables();
}

fn address(label: unsafe extern "C" fn()) -> u64 {
    label as usize as u64
}

/// Puts `value` on a page that is never freed, and returns its physical address.
fn permanent_page<T>(value: T) -> u64 {
    const { assert!(size_of::<T>() <= PAGE_SIZE) };
    let page = Frame::zeroed()
        .expect("no memory for the stub")
        .into_address();
    // SAFETY: the page is ours, mapped, aligned and large enough.
    unsafe { (mapped(page) as *mut T).write(value) };
    page
}

fn pointer<T>(page: u64) -> NonNull<T> {
    NonNull::new(mapped(page) as *mut T).expect("no frame is at address 0")
}

/// One CPU's stub.
#[derive(Clone, Copy)]
pub struct Stub {
    cpu: usize,
    /// The kernel's view of its data.
    pub data: NonNull<StubData>,
    /// The same of the IDT that the kernel's address space has.
    kernel_idt: NonNull<Idt>,
}

/// What `redline_load_tables` needs, and where it returns to. A CPU other than the first finds all
/// of it on a stack.
#[repr(C)]
struct Launch {
    /// The addresses of `gdt`, `idt` and `msrs`, and the number of those.
    arguments: [u64; 4],
    frame: InterruptFrame,
    msrs: [[u64; 2]; 7],
    gdt: TablePointer,
    idt: TablePointer,
}

/// The [`Launch`] of each CPU, for which it waits in `boot.s`.
pub static LAUNCHES: [AtomicU64; MAX_CPUS] = [const { AtomicU64::new(0) }; MAX_CPUS];

impl Stub {
    /// On each entry it enters the kernel through `landing(entry, interrupt_frame)`, whose second
    /// argument is where the kernel sees that field.
    pub fn new(cpu: usize, switch: u64, landing: impl Fn(usize, u64) -> InterruptFrame) -> Self {
        let data = BASE + (cpu * PAGES_PER_CPU * PAGE_SIZE) as u64 + DATA;
        let page = permanent_page(StubData {
            request_stack: [0; 8],
            error_code: 0,
            frame: InterruptFrame::ZERO,
            rax: 0,
            rcx: 0,
            rdx: 0,
            cr3: 0,
            cr2: 0,
            interrupt_stack: [0; 4],
            interrupt_frame: InterruptFrame::ZERO,
            switch,
            landings: [InterruptFrame::ZERO; entry::COUNT],
            gdt: Gdt::new(data + offset_of!(StubData, tss) as u64),
            tss: Tss::new(
                data + TRAP_STACK as u64,
                data + offset_of!(StubData, error_code) as u64,
                data + INTERRUPT_STACK as u64,
            ),
        });
        let interrupt_frame = mapped(page) + offset_of!(StubData, interrupt_frame) as u64;
        let landings = core::array::from_fn(|entry| landing(entry, interrupt_frame));
        // SAFETY: the page was just made, and nothing else knows of it.
        unsafe { pointer::<StubData>(page).as_mut().landings = landings };
        let mut stub = Self {
            cpu,
            data: pointer(page),
            kernel_idt: NonNull::dangling(),
        };
        stub.kernel_idt = pointer(permanent_page(stub.idt()));
        stub
    }

    fn base(self) -> u64 {
        BASE + (self.cpu * PAGES_PER_CPU * PAGE_SIZE) as u64
    }

    /// Where ring 0 sees the entry for a vector.
    fn entry(self, vector: usize) -> u64 {
        let skipped = if unikernel::is_on() { CR3_LOAD_SIZE } else { 0 };
        self.base() + (vector * ENTRY_SIZE + skipped) as u64
    }

    /// The same for `syscall`.
    pub fn call_entry(self) -> u64 {
        let entry = if unikernel::is_on() {
            entry::NEAR_SYSCALL
        } else {
            entry::SYSCALL
        };
        self.base() + (entry * ENTRY_SIZE) as u64
    }

    /// Where ring 0 sees a label of the stub's page.
    fn mapped(self, label: unsafe extern "C" fn()) -> u64 {
        self.base() + (address(label) - address(redline_stub))
    }

    /// Sets what the next `int3` does: write so many MSRs, up to two, and then serve `request`.
    ///
    /// # Safety
    ///
    /// It must be the caller's own stub.
    pub unsafe fn prepare(self, request: Request, msr_writes: usize) {
        let labels = match request {
            Request::Resume => [redline_resume_0, redline_resume_1, redline_resume_2],
            Request::Halt => [redline_halt_0, redline_halt_1, redline_halt_2],
        };
        // SAFETY: the caller's promise is the same.
        unsafe { self.route(self.mapped(labels[msr_writes])) };
    }

    /// Makes the kernel's `int3` lead to `handler`.
    ///
    /// # Safety
    ///
    /// It must be the caller's own stub, or one that is not in use yet.
    unsafe fn route(self, handler: u64) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.set_breakpoint_gate(Gate::new(handler, Stack::Request)) };
    }

    /// # Safety
    ///
    /// As for [`route`](Self::route).
    unsafe fn set_breakpoint_gate(self, gate: Gate) {
        // SAFETY: no CPU is reading the table, which is never freed.
        unsafe { (*self.kernel_idt.as_ptr())[entry::BREAKPOINT] = gate.callable() };
    }

    /// Between requests a breakpoint is a trap like any other. Under `--unikernel` it may be a task's.
    ///
    /// # Safety
    ///
    /// It must be the caller's own stub, or one that is not in use yet.
    pub unsafe fn rest(self) {
        // SAFETY: as in `prepare`.
        unsafe { self.set_breakpoint_gate(Gate::new(self.entry(entry::BREAKPOINT), Stack::Trap)) };
    }

    /// # Safety
    ///
    /// It must be the caller's own stub, and the write must be harmless.
    pub unsafe fn write_msr(self, number: u32, value: u64) {
        // SAFETY: as in `prepare`. The handler changes no register, and returns.
        unsafe {
            self.route(self.mapped(redline_write_msr));
            asm!("int3", in("ecx") number, in("edx") value >> 32, in("eax") value as u32);
            self.rest();
        }
    }

    /// Changes to the kernel's own page tables, and so flushes the TLB.
    ///
    /// # Safety
    ///
    /// It must be the caller's own stub.
    pub unsafe fn load_kernel_tables(self) {
        // SAFETY: as in `write_msr`.
        unsafe {
            self.route(self.mapped(redline_load_cr3));
            asm!("int3", in("rax") PAGE_TABLES.start);
            self.rest();
        }
    }

    /// Writes so many MSRs as [`prepare`](Self::prepare) would, loads CR3 if there is a `root`, and
    /// turns interrupts on.
    ///
    /// # Safety
    ///
    /// As for [`write_msr`](Self::write_msr). It is only for `--unikernel`, and `root` must map the kernel.
    pub unsafe fn refresh(self, msr_writes: usize, (number, value): (u32, u64), root: Option<u64>) {
        let labels = match root {
            Some(_) => [redline_switch_0, redline_switch_1, redline_switch_2],
            None => [redline_refresh_0, redline_refresh_1, redline_refresh_2],
        };
        // SAFETY: as in `prepare`. The handler changes only these registers, and returns.
        unsafe {
            self.route(self.mapped(labels[msr_writes]));
            asm!(
                "int3",
                inout("ecx") number => _,
                inout("rdx") value >> 32 => _,
                inout("eax") value as u32 => _,
                in("rsi") root.unwrap_or(0),
            );
            self.rest();
        }
    }

    fn idt(self) -> Idt {
        let mut idt = [Gate::ABSENT; 256];
        for (vector, gate) in idt.iter_mut().enumerate().take(entry::SYSCALL) {
            let stack = if entry::is_interrupt(vector) {
                Stack::Interrupt
            } else {
                Stack::Trap
            };
            *gate = Gate::new(self.entry(vector), stack);
        }
        idt[entry::BREAKPOINT] = idt[entry::BREAKPOINT].callable();
        idt
    }

    /// Describes its tables, and the MSRs that set up `syscall` and the APIC.
    fn launch(self, frame: InterruptFrame) -> &'static Launch {
        const X2APIC: u64 = 0xfee0_0c00;
        const BOOT_CPU: u64 = 1 << 8;
        const APIC_ENABLED: u64 = 1 << 8;
        const DEADLINE_MODE: u64 = 2 << 17;
        let msrs = [
            (
                msr::STAR,
                u64::from(USER_CS - 16) << 48 | u64::from(STUB_CS) << 32,
            ),
            (msr::LSTAR, self.call_entry()),
            (msr::CSTAR, self.call_entry()),
            (msr::SFMASK, MASKED_FLAGS),
            (
                msr::APIC_BASE,
                X2APIC | if self.cpu == 0 { BOOT_CPU } else { 0 },
            ),
            (msr::SPURIOUS_VECTOR, APIC_ENABLED | entry::SPURIOUS as u64),
            (msr::LVT_TIMER, DEADLINE_MODE | entry::TIMER as u64),
        ]
        .map(|(number, value)| [number.into(), value]);
        let gdt = TablePointer::to::<Gdt>(self.base() + DATA + offset_of!(StubData, gdt) as u64);
        let idt = TablePointer::to::<Idt>(self.base() + IDT);
        let page = permanent_page(Launch {
            arguments: [0; 4],
            frame,
            msrs,
            gdt,
            idt,
        });
        let [gdt, idt, list] = [
            offset_of!(Launch, gdt),
            offset_of!(Launch, idt),
            offset_of!(Launch, msrs),
        ]
        .map(|offset| mapped(page) + offset as u64);
        // SAFETY: the page was just made, and is never freed.
        let launch = unsafe { pointer::<Launch>(page).as_mut() };
        launch.arguments = [gdt, idt, list, msrs.len() as u64];
        launch
    }

    /// Goes through ring 0 to switch the first CPU to its stub.
    ///
    /// # Safety
    ///
    /// The boot tables must be loaded, and the stubs mapped.
    pub unsafe fn load(self) {
        let [gdt, idt, msrs, count] = self.launch(InterruptFrame::ZERO).arguments;
        let boot = &raw mut BOOT_TABLES;
        let stack = boot as u64 + offset_of!(BootTables, tss) as u64;
        // SAFETY: nothing else uses the boot tables. The gate leads to `redline_load_tables`,
        // which changes only the registers named here and returns.
        unsafe {
            self.rest();
            (*boot).tss = Tss::new(stack, stack, stack);
            (*boot).idt[entry::BREAKPOINT] =
                Gate::new(address(redline_load_tables), Stack::Request).callable();
            asm!(
                "int3",
                in("rdi") gdt,
                in("rsi") idt,
                inout("r8") msrs => _,
                inout("r9") count => _,
                out("rax") _,
                out("rcx") _,
                out("rdx") _,
            );
        }
    }

    /// Lets another CPU switch to its stub, and enter the kernel at `start`.
    ///
    /// # Safety
    ///
    /// The stubs must be mapped, and `stack` must be that CPU's alone.
    pub unsafe fn release(self, start: u64, stack: u64) {
        // SAFETY: its CPU is still waiting.
        unsafe { self.rest() };
        LAUNCHES[self.cpu].store(
            core::ptr::from_ref(self.launch(InterruptFrame::new(start, stack, 0))) as u64,
            Ordering::Release,
        );
    }
}

/// Builds the tables that map all stubs with the kernel's IDTs or the tasks', and returns their
/// top-level entry.
fn tables(stubs: &[Stub], for_kernel: bool) -> u64 {
    let table = |index: usize, entries: &[u64]| {
        let mut table = [0; 512];
        table[index..][..entries.len()].copy_from_slice(entries);
        permanent_page(table) | page_table::SUPERVISOR_TABLE
    };
    let leaf = PRESENT | page_table::ACCESSED | page_table::DIRTY;
    let pages = |stub: &Stub| -> [u64; PAGES_PER_CPU] {
        let physical = |address: u64| address - KERNEL_SPACE.start;
        let data = physical(stub.data.as_ptr() as u64);
        let idt = match for_kernel {
            true => physical(stub.kernel_idt.as_ptr() as u64),
            false => permanent_page(stub.idt()),
        };
        [
            physical(address(redline_stub)) | leaf,
            data | leaf | WRITABLE | NO_EXECUTE,
            idt | leaf | NO_EXECUTE,
            0,
        ]
    };
    let pages: Vec<u64> = stubs.iter().flat_map(pages).collect();
    table(page_table::index(BASE, 2), &[table(0, &[table(0, &pages)])])
}

/// Maps the stubs in the kernel's address space, and in all that are made from now on.
pub fn map(stubs: &[Stub]) {
    let for_kernel = tables(stubs, true);
    let for_tasks = if unikernel::is_on() {
        for_kernel
    } else {
        tables(stubs, false)
    };
    page_table::TASK_STUB_ENTRY.init(for_tasks);
    // SAFETY: this is an unused entry of the kernel's top-level table.
    unsafe {
        page_table::slot(PAGE_TABLES.start, page_table::index(BASE, 3)).write_volatile(for_kernel)
    };
}
