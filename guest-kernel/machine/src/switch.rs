//! The kernel's side of a trip to a task: what `switch.s` and `unikernel.s` need.

use core::arch::global_asm;
use core::mem::offset_of;
use core::ptr::NonNull;

use redline_abi::layout::{KERNEL_SPACE, MAX_CPUS};

use crate::context::GeneralRegisters;
use crate::descriptors::InterruptFrame;
use crate::stub::{StubData, entry};
use crate::unikernel;

/// What `switch.s` loads before it leaves and stores after a trap.
#[repr(C, align(64))]
pub struct Switch {
    pub registers: GeneralRegisters,
    /// The entry by which the kernel came back.
    pub entry: usize,
    /// The kernel's stack pointer while it is away, else 0.
    kernel_rsp: u64,
    pub stub: Option<NonNull<StubData>>,
    /// The entry of an interrupt that came while the kernel ran, else 0. Access it as volatile.
    pub put_off: usize,
    /// 1 to leave through `frame`, and 0 to make a request of the stub.
    pub is_direct: u64,
    /// After [`entry::JUMP`] it holds the task's stack pointer.
    pub frame: InterruptFrame,
}

static mut SWITCHES: [Switch; MAX_CPUS] = [const {
    Switch {
        registers: GeneralRegisters::ZERO,
        entry: 0,
        kernel_rsp: 0,
        stub: None,
        put_off: 0,
        is_direct: 0,
        frame: InterruptFrame::ZERO,
    }
}; MAX_CPUS];

/// Bytes of code for each landing, and for each CPU's target of `syscall`.
const SLOT_SIZE: usize = 8;
const CALL_SLOT_SIZE: usize = 32;

global_asm!(
    include_str!("switch.s"),
    include_str!("unikernel.s"),
    switches = sym SWITCHES,
    switch_size = const size_of::<Switch>(),
    cpus = const MAX_CPUS,
    entry = const offset_of!(Switch, entry),
    kernel_rsp = const offset_of!(Switch, kernel_rsp),
    put_off = const offset_of!(Switch, put_off),
    is_direct = const offset_of!(Switch, is_direct),
    frame = const offset_of!(Switch, frame),
    task_rsp = const offset_of!(Switch, frame.rsp),
    slot_size = const SLOT_SIZE,
    call_slot_size = const CALL_SLOT_SIZE,
    entries = const entry::JUMP + 1,
    jump = const entry::JUMP,
    first_interrupt = const entry::TIMER,
    interrupts = const entry::SPURIOUS + 1 - entry::TIMER,
    kernel_space = const KERNEL_SPACE.start,
    kernel_fault = sym kernel_fault,
);

unsafe extern "C" {
    pub fn redline_leave(switch: *mut Switch, vector_state: *mut u8, mask: u64);
    fn redline_landings();
    fn redline_interruptions();
    fn redline_calls();
}

fn slot(label: unsafe extern "C" fn(), offset: usize) -> u64 {
    (label as usize + offset) as u64
}

/// That of a CPU, which alone may use it.
pub fn of(cpu: usize) -> *mut Switch {
    assert!(cpu < MAX_CPUS);
    (&raw mut SWITCHES).cast::<Switch>().wrapping_add(cpu)
}

/// How the stub enters the kernel on `cpu`.
pub fn landing(cpu: usize, entry: usize, interrupt_frame: u64) -> InterruptFrame {
    if unikernel::is_on() && entry::is_interrupt(entry) {
        let code = slot(redline_interruptions, (entry - entry::TIMER) * SLOT_SIZE);
        return InterruptFrame::new(code, interrupt_frame, 0);
    }
    InterruptFrame::new(
        slot(redline_landings, entry * SLOT_SIZE),
        of(cpu) as u64 + offset_of!(Switch, kernel_rsp) as u64,
        if unikernel::is_on() {
            InterruptFrame::IF
        } else {
            0
        },
    )
}

/// Where a `syscall` that stays in ring 3 can jump to on `cpu`, under `--unikernel`.
pub fn call_target(cpu: usize) -> u64 {
    slot(redline_calls, cpu * CALL_SLOT_SIZE)
}

extern "C" fn kernel_fault(switch: &Switch) -> ! {
    // SAFETY: the stub's page is never freed, and the stub is not running.
    let stub = switch.stub.map(|stub| unsafe { stub.as_ref() });
    let (rip, address) = stub.map_or((0, 0), |stub| (stub.frame.rip, stub.cr2));
    match switch.entry {
        entry::PAGE_FAULT => panic!("the kernel touched address {address:#x} at {rip:#x}"),
        vector => panic!("the kernel caused CPU exception {vector} at {rip:#x}"),
    }
}
