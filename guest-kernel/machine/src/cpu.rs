//! Running a task, or idling, until the next trap.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::arch::{asm, global_asm};
use core::cell::RefCell;
use core::mem::offset_of;
use core::ptr::{self, NonNull};

use redline_abi::layout::STEAL_TIME;
use redline_abi::time::{Instant, Nanos};

use crate::context::GeneralRegisters;
use crate::descriptors::InterruptFrame;
use crate::stub::{self, Request, Stub, StubData, entry, msr};
use crate::{Context, PageTable, USER_CS, USER_END, USER_SS, clock, shortcut, smp, vector_state};

/// Why a task stopped running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trap {
    /// It made a system call. Its rip is after the instruction.
    Syscall,
    /// The timer or a device interrupted it.
    Interrupt,
    /// It caused an exception.
    Exception(Exception),
}

/// An exception, as the CPU describes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Exception {
    /// The x86 vector.
    pub vector: u8,
    /// The error code, or 0 for a vector that has none.
    pub error_code: u32,
    /// For a page fault, the address that was touched.
    pub address: u64,
}

/// What `switch.s` loads before a request and stores after a trap.
#[derive(Default)]
#[repr(C)]
struct Switch {
    registers: GeneralRegisters,
    /// The entry by which the stub came back.
    entry: u64,
    /// The kernel's stack pointer while it is away, else 0.
    kernel_rsp: u64,
    stub: Option<NonNull<StubData>>,
}

/// Bytes of code for each landing.
const SLOT_SIZE: u64 = 8;

global_asm!(
    include_str!("switch.s"),
    kernel_rsp = const offset_of!(Switch, kernel_rsp),
    slot_size = const SLOT_SIZE,
    entries = const entry::COUNT,
    kernel_fault = sym kernel_fault,
);

unsafe extern "C" {
    fn redline_leave(switch: *mut Switch, vector_state: *mut u8, mask: u64);
    fn redline_landings();
}

extern "C" fn kernel_fault(switch: &Switch) -> ! {
    // SAFETY: the stub's page is never freed, and the stub is not running.
    let stub = switch.stub.map(|stub| unsafe { stub.as_ref() });
    let (rip, address) = stub.map_or((0, 0), |stub| (stub.frame.rip, stub.cr2));
    match switch.entry as usize {
        entry::PAGE_FAULT => panic!("the kernel touched address {address:#x} at {rip:#x}"),
        vector => panic!("the kernel caused CPU exception {vector} at {rip:#x}"),
    }
}

/// The flags that a task may choose: the arithmetic ones, TF, DF, RF, AC and ID.
const TASK_FLAGS: u64 = 0x25_0dd5;
/// IF, and the bit that is always set.
const FORCED_FLAGS: u64 = 0x202;
const GENERAL_PROTECTION: Trap = Trap::Exception(Exception {
    vector: 13,
    error_code: 0,
    address: 0,
});

/// One virtual CPU.
pub struct Cpu {
    number: usize,
    switch: NonNull<Switch>,
    stub: Stub,
    /// When the timer will fire.
    armed: Option<Instant>,
    /// An interrupt has been taken, and the APIC waits to hear of its end.
    owes_eoi: bool,
    /// Where `syscall` jumps to.
    call_target: u64,
    /// Takes the place of a task's context while the task runs here.
    stand_in: Option<Context>,
}

impl Cpu {
    /// Installs the stubs, and switches the CPU that calls it to its own.
    ///
    /// # Safety
    ///
    /// Call it once, while the boot tables are loaded.
    pub(crate) unsafe fn start(count: usize) -> Vec<Self> {
        let new = |number| {
            let switch = Box::leak(Box::<Switch>::default());
            let landing = |entry| redline_landings as *const () as u64 + entry as u64 * SLOT_SIZE;
            let stub = Stub::new(number, landing, &raw const switch.kernel_rsp as u64);
            switch.stub = Some(stub.data);
            Self {
                number,
                switch: NonNull::from(switch),
                stub,
                armed: None,
                owes_eoi: false,
                call_target: stub.entry(entry::SYSCALL),
                stand_in: None,
            }
        };
        let mut cpus: Vec<_> = (0..count).map(new).collect();
        smp::STUBS.init(cpus.iter().map(|cpu| cpu.stub).collect());
        stub::map(&smp::STUBS);
        // SAFETY: the stubs are mapped, and `switch.s` expects this stack at these landings.
        unsafe { cpus[0].stub.load() };
        shortcut::init(&mut cpus[0]);
        cpus
    }

    /// Runs a task in its address space until it traps, or until `deadline`. Other CPUs run kernel
    /// code meanwhile, so neither `task` nor `space` stays borrowed. They may change `space`, but
    /// what they find in `task` is out of date, and what they leave there is lost.
    pub fn run(
        &mut self,
        task: &RefCell<Context>,
        space: &RefCell<PageTable>,
        deadline: Option<Instant>,
    ) -> Trap {
        assert_eq!(self.number, smp::current_cpu());
        let mut own = task.replace(self.stand_in.take().unwrap_or_default());
        let root = space.borrow().root();
        let trap = self.resume(&mut own, root, deadline);
        self.stand_in = Some(task.replace(own));
        trap
    }

    /// `root` is that of a live [`PageTable`], which cannot be dropped while a CPU has it loaded.
    fn resume(&mut self, task: &mut Context, root: u64, deadline: Option<Instant>) -> Trap {
        let registers = &mut task.registers;
        // `iretq` and `wrfsbase` would fault on our side for an address that is not canonical.
        if registers.rip >= USER_END {
            return GENERAL_PROTECTION;
        }
        if self.call_target != shortcut::ADDRESS && shortcut::PAGE.get().is_some() {
            self.call_target = shortcut::ADDRESS;
            // SAFETY: the stub is ours. On this host `syscall` runs its target in ring 3.
            unsafe { self.stub.write_msr(msr::LSTAR, self.call_target) };
        }
        let general = registers.general;
        let stub = self.stub.data.as_ptr();
        // SAFETY: the stub is not running, so its page is ours. The frame returns to ring 3 with
        // interrupts on, in page tables that give the task only frames that they own. The kernel
        // itself uses neither segment base, and both are canonical.
        let (entry, saved) = unsafe {
            (*stub).frame = InterruptFrame {
                rip: registers.rip,
                cs: USER_CS.into(),
                rflags: registers.rflags & TASK_FLAGS | FORCED_FLAGS,
                rsp: registers.rsp,
                ss: USER_SS.into(),
            };
            (*stub).rax = general.rax;
            (*stub).rcx = general.rcx;
            (*stub).rdx = general.rdx;
            (*stub).cr3 = root;
            asm!("wrfsbase {}", "wrgsbase {}", in(reg) canonical(task.fs_base), in(reg) canonical(task.gs_base));
            smp::set_loaded(self.number, root);
            let going = GeneralRegisters {
                rax: root,
                ..general
            };
            let back = self.leave(Request::Resume, going, task.vectors.as_mut_ptr(), deadline);
            asm!("rdfsbase {}", "rdgsbase {}", out(reg) task.fs_base, out(reg) task.gs_base);
            back
        };
        // SAFETY: the stub has left, so its page is ours again.
        let StubData {
            frame,
            error_code,
            cr2,
            ..
        } = *unsafe { self.stub.data.as_ref() };

        registers.general = saved;
        registers.rsp = frame.rsp;
        // Where `syscall` stays in ring 3, any trap at its target is a system call. A breakpoint
        // gives the address after it.
        let trapped_at = frame.rip.wrapping_sub((entry == entry::BREAKPOINT).into());
        if entry == entry::SYSCALL || trapped_at == self.call_target {
            registers.rip = saved.rcx;
            registers.rflags = saved.r11;
            return Trap::Syscall;
        }
        registers.rip = frame.rip;
        registers.rflags = frame.rflags;
        if entry >= entry::TIMER {
            return Trap::Interrupt;
        }
        let has_error_code = matches!(entry, 8 | 10..=14 | 17 | 21);
        Trap::Exception(Exception {
            vector: entry as u8,
            error_code: if has_error_code { error_code as u32 } else { 0 },
            address: if entry == entry::PAGE_FAULT { cr2 } else { 0 },
        })
    }

    /// The entry by which the stub last came back.
    pub(crate) fn last_entry(&self) -> usize {
        // SAFETY: `switch` is ours, and is never freed.
        unsafe { self.switch.as_ref() }.entry as usize
    }

    /// Halts until an interrupt, or until `deadline`.
    pub fn idle(&mut self, deadline: Option<Instant>) {
        assert_eq!(self.number, smp::current_cpu());
        // SAFETY: halting uses neither the stub's frame nor any vector state.
        let (entry, _) = unsafe {
            self.leave(
                Request::Halt,
                GeneralRegisters::default(),
                ptr::null_mut(),
                deadline,
            )
        };
        assert!(
            entry >= entry::TIMER,
            "the stub caused CPU exception {entry}"
        );
    }

    /// Makes a request, in the variant that first writes the MSRs that are due. Returns the entry
    /// by which the stub came back, and the registers then.
    ///
    /// # Safety
    ///
    /// The stub's page must be ready for `request`, and `vectors` null or a valid save area.
    unsafe fn leave(
        &mut self,
        request: Request,
        mut registers: GeneralRegisters,
        vectors: *mut u8,
        deadline: Option<Instant>,
    ) -> (usize, GeneralRegisters) {
        let arm = deadline != self.armed;
        let writes = usize::from(arm) + usize::from(self.owes_eoi);
        if writes > 0 {
            let (number, value) = match arm {
                true => (msr::TSC_DEADLINE, deadline.map_or(0, clock::counter_at)),
                false => (msr::EOI, 0),
            };
            (registers.rcx, registers.rdx, registers.rax) = (number.into(), value >> 32, value);
        }
        let (switch, mask) = (self.switch.as_ptr(), vector_state::mask());
        // SAFETY: `switch` and the stub's page are ours, and the caller vouches for the rest.
        // `redline_leave` keeps the C calling convention.
        let (entry, registers) = unsafe {
            (*switch).registers = registers;
            self.stub.prepare(request, writes);
            smp::unlock();
            redline_leave(switch, vectors, mask);
            smp::set_loaded(self.number, 0);
            smp::lock(self.number);
            self.stub.rest();
            ((*switch).entry as usize, (*switch).registers)
        };
        self.armed = deadline.filter(|_| entry != entry::TIMER);
        self.owes_eoi = matches!(entry, entry::TIMER | entry::DEVICE | entry::CALL);
        (entry, registers)
    }
}

/// How long in all the host has kept a CPU waiting.
pub fn stolen(cpu: usize) -> Nanos {
    const RECORD_SIZE: u64 = 64;
    crate::assert_in_guest();
    assert!(cpu < smp::cpu_count());
    // SAFETY: the record is mapped, and the host writes this aligned word whole.
    Nanos(unsafe { ((STEAL_TIME + cpu as u64 * RECORD_SIZE) as *const u64).read_volatile() })
}

fn canonical(address: u64) -> u64 {
    ((address << 16) as i64 >> 16) as u64
}
