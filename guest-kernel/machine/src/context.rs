//! A task's registers while it is not running.

use crate::VectorState;

/// The code segment of the kernel and of every task. It is Linux's.
pub const USER_CS: u16 = 0x33;
/// The stack segment of the kernel and of every task.
pub const USER_SS: u16 = 0x2b;

/// The general registers but rsp, in the order of `switch.s`.
#[derive(Clone, Copy, Debug, Default, zerocopy::FromBytes)]
#[repr(C)]
#[expect(missing_docs, reason = "the fields are the registers of these names")]
pub struct GeneralRegisters {
    pub rax: u64,
    pub rbx: u64,
    pub rcx: u64,
    pub rdx: u64,
    pub rsi: u64,
    pub rdi: u64,
    pub rbp: u64,
    pub r8: u64,
    pub r9: u64,
    pub r10: u64,
    pub r11: u64,
    pub r12: u64,
    pub r13: u64,
    pub r14: u64,
    pub r15: u64,
}

impl GeneralRegisters {
    pub(crate) const ZERO: Self = zerocopy::transmute!([0u64; 15]);
}

/// The integer registers. Any values are safe to run with.
#[derive(Clone, Copy, Debug, Default)]
pub struct Registers {
    /// All but the stack pointer.
    pub general: GeneralRegisters,
    /// The stack pointer.
    pub rsp: u64,
    /// The instruction pointer.
    pub rip: u64,
    /// The flags. Those that a task may not choose are ignored.
    pub rflags: u64,
}

/// All of a task's CPU state.
#[derive(Clone, Default)]
pub struct Context {
    /// The integer registers.
    pub registers: Registers,
    /// The base of the FS segment: the thread pointer.
    pub fs_base: u64,
    /// The base of the GS segment.
    pub gs_base: u64,
    /// The x87, SSE and AVX registers.
    pub vectors: VectorState,
}
