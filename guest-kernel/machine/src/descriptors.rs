//! The x86 descriptor tables, as far as the stub needs them.

/// Ring 0's code segment. Its stack segment follows, as `syscall` requires.
pub const STUB_CS: u16 = 0x10;
pub const TSS_SELECTOR: u16 = 0x40;

/// The global descriptor table, with Linux's selectors and no 32-bit code segment.
#[repr(C)]
pub struct Gdt([u64; 10]);

impl Gdt {
    pub const fn new(tss: u64) -> Self {
        const RING0_CODE: u64 = 0x00af_9b00_0000_ffff;
        const RING0_DATA: u64 = 0x00cf_9300_0000_ffff;
        const RING3_DATA: u64 = 0x00cf_f300_0000_ffff;
        const RING3_CODE: u64 = 0x00af_fb00_0000_ffff;
        const AVAILABLE_TSS: u64 = 0x89 << 40;
        let limit = size_of::<Tss>() as u64 - 1;
        let low = limit | (tss & 0xff_ffff) << 16 | AVAILABLE_TSS | (tss >> 24 & 0xff) << 56;
        Self([
            0,
            0,
            RING0_CODE,
            RING0_DATA,
            0,
            RING3_DATA,
            RING3_CODE,
            0,
            low,
            tss >> 32,
        ])
    }
}

/// Which of the TSS's stacks a gate switches to. Every gate switches, so ring 0 never uses a
/// stack pointer that a task chose.
#[derive(Clone, Copy)]
pub enum Stack {
    Trap = 1,
    Request = 2,
    /// An interrupt may come before the kernel has looked at the last trap's frame.
    Interrupt = 3,
}

/// The task-state segment. It has no I/O bitmap, so ring 3 can use no port.
#[repr(C, packed(4))]
pub struct Tss {
    reserved: u32,
    ring_stacks: [u64; 4],
    interrupt_stacks: [u64; 8],
    io_bitmap: u32,
}

impl Tss {
    pub const fn new(trap_stack: u64, request_stack: u64, interrupt_stack: u64) -> Self {
        Self {
            reserved: 0,
            ring_stacks: [trap_stack, 0, 0, 0],
            interrupt_stacks: [trap_stack, request_stack, interrupt_stack, 0, 0, 0, 0, 0],
            io_bitmap: (size_of::<Self>() as u32) << 16,
        }
    }
}

/// An entry of an interrupt descriptor table.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Gate([u64; 2]);

pub type Idt = [Gate; 256];

impl InterruptFrame {
    /// The flag that lets interrupts in.
    pub const IF: u64 = 1 << 9;
    pub const ZERO: Self = Self {
        rip: 0,
        cs: 0,
        rflags: 0,
        rsp: 0,
        ss: 0,
    };

    /// One that goes to ring 3.
    pub fn new(rip: u64, rsp: u64, rflags: u64) -> Self {
        const ALWAYS_SET: u64 = 1 << 1;
        Self {
            rip,
            cs: crate::USER_CS.into(),
            rflags: rflags | ALWAYS_SET,
            rsp,
            ss: crate::USER_SS.into(),
        }
    }
}

impl Gate {
    pub const ABSENT: Self = Self([0; 2]);

    /// An interrupt gate that only the CPU can take.
    pub const fn new(handler: u64, stack: Stack) -> Self {
        const PRESENT_INTERRUPT_GATE: u64 = 0x8e << 40;
        let address = handler & 0xffff | (handler >> 16 & 0xffff) << 48;
        let target = (STUB_CS as u64) << 16 | (stack as u64) << 32;
        Self([address | target | PRESENT_INTERRUPT_GATE, handler >> 32])
    }

    /// The same gate, open to an `int` instruction in ring 3.
    pub const fn callable(self) -> Self {
        Self([self.0[0] | 3 << 45, self.0[1]])
    }
}

/// The operand of `lgdt` and `lidt`.
#[repr(C, packed)]
pub struct TablePointer {
    limit: u16,
    base: u64,
}

impl TablePointer {
    pub const fn to<T>(base: u64) -> Self {
        Self {
            limit: size_of::<T>() as u16 - 1,
            base,
        }
    }
}

/// What an interrupt pushes and `iretq` pops.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct InterruptFrame {
    pub rip: u64,
    pub cs: u64,
    pub rflags: u64,
    pub rsp: u64,
    pub ss: u64,
}
