//! Running a task, or idling, until the next trap.

use alloc::vec::Vec;
use core::arch::asm;
use core::cell::RefCell;
use core::ptr;

use redline_abi::layout::STEAL_TIME;
use redline_abi::time::{Instant, Nanos};

use crate::context::GeneralRegisters;
use crate::descriptors::InterruptFrame;
use crate::stub::{self, Request, Stub, entry, msr};
use crate::switch::{self, Switch, redline_leave};
use crate::{Context, Frame, PageTable, clock, mapped, shortcut, smp, unikernel, vector_state};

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

/// The way out of the kernel.
#[derive(Clone, Copy)]
enum Way {
    Stub(Request),
    /// Straight to the task in `Switch::frame`, after loading these page tables, if any.
    Direct(Option<u64>),
}

/// The flags that a task may choose: the arithmetic ones, TF, DF, RF, AC and ID.
const TASK_FLAGS: u64 = 0x25_0dd5;
const GENERAL_PROTECTION: Trap = Trap::Exception(Exception {
    vector: 13,
    error_code: 0,
    address: 0,
});

/// One virtual CPU.
pub struct Cpu {
    number: usize,
    switch: *mut Switch,
    stub: Stub,
    /// When the timer will fire.
    armed: Option<Instant>,
    /// The entry of an interrupt that has been taken. Interrupts are off until the stub has ended it.
    in_service: Option<usize>,
    /// Under `--unikernel`, keeps the top-level table that may be in CR3 from being freed.
    root: Option<Frame>,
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
            let switch = switch::of(number);
            let stub = Stub::new(number, switch as u64, |entry, frame| {
                switch::landing(number, entry, frame)
            });
            // SAFETY: its CPU has not started.
            unsafe { (*switch).stub = Some(stub.data) };
            Self {
                number,
                switch,
                stub,
                armed: None,
                in_service: None,
                root: None,
                call_target: stub.call_entry(),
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

    /// Runs a task in its address space until it traps, or at most until `deadline`. Other CPUs run kernel
    /// code meanwhile, so neither `task` nor `space` stays borrowed. They may change `space`, but
    /// what they find in `task` is out of date, and what they leave there is lost.
    pub fn run(
        &mut self,
        task: &RefCell<Context>,
        space: &RefCell<PageTable>,
        deadline: Option<Instant>,
    ) -> Trap {
        assert_eq!(self.number, smp::current_cpu());
        // `iretq` would fault on our side for an address that is not canonical.
        if !crate::page_table::is_tasks(crate::Page::containing(task.borrow().registers.rip)) {
            return GENERAL_PROTECTION;
        }
        let mut own = task.replace(self.stand_in.take().unwrap_or_default());
        let root = space.borrow().root();
        let is_new =
            unikernel::is_on() && self.root.as_ref().is_none_or(|held| held.address() != root);
        // The old one is in CR3 until the task runs.
        let _old_root = is_new.then(|| self.root.replace(space.borrow().root_frame().clone()));
        // Setting the timer is dear, and one that fires early costs only a trap.
        let deadline = deadline
            .into_iter()
            .chain(self.armed.filter(|&armed| armed > clock::now()))
            .min();
        let trap = self.resume(&mut own, root, deadline);
        self.stand_in = Some(task.replace(own));
        trap
    }

    /// Points `syscall` at the quickest way in that a host has on which it stays in ring 3.
    fn take_shortcut(&mut self) {
        let target = if unikernel::is_on() {
            switch::call_target(self.number)
        } else {
            shortcut::ADDRESS
        };
        if core::mem::replace(&mut self.call_target, target) == target {
            return;
        }
        // SAFETY: the stub is ours. On this host `syscall` runs its target in ring 3, where
        // `unikernel.s` is ready for interrupts.
        unsafe {
            self.stub.write_msr(msr::LSTAR, target);
            if unikernel::is_on() {
                self.stub
                    .write_msr(msr::SFMASK, stub::MASKED_FLAGS & !InterruptFrame::IF);
            }
        }
    }

    /// `root` is that of a live [`PageTable`], which cannot be dropped while a CPU has it loaded.
    fn resume(&mut self, task: &mut Context, root: u64, deadline: Option<Instant>) -> Trap {
        let registers = &mut task.registers;
        if shortcut::STAYS_IN_RING_3.get() {
            self.take_shortcut();
        }
        let flags = registers.rflags & TASK_FLAGS | InterruptFrame::IF;
        let frame = InterruptFrame::new(registers.rip, registers.rsp, flags);
        let (stub, mut going) = (self.stub.data.as_ptr(), registers.general);
        // SAFETY: the stub is not running, so its page is ours. The frame returns to ring 3 with
        // interrupts on, in page tables that give the task only frames that they own. The kernel
        // itself uses neither segment base, and both are canonical.
        let (entry, saved) = unsafe {
            let way = if unikernel::is_on() {
                (*self.switch).frame = frame;
                Way::Direct(smp::switch_to(self.number, root).then_some(root))
            } else {
                ((*stub).frame, (*stub).cr3) = (frame, root);
                ((*stub).rax, (*stub).rcx, (*stub).rdx) = (going.rax, going.rcx, going.rdx);
                going.rax = root;
                Way::Stub(Request::Resume)
            };
            asm!("wrfsbase {}", "wrgsbase {}", in(reg) canonical(task.fs_base), in(reg) canonical(task.gs_base));
            smp::set_loaded(self.number, root);
            let back = self.leave(way, going, task.vectors.as_mut_ptr(), deadline);
            asm!("rdfsbase {}", "rdgsbase {}", out(reg) task.fs_base, out(reg) task.gs_base);
            back
        };
        // SAFETY: what the last trap has left stays as it is until the kernel leaves again.
        let (frame, error_code, cr2) = unsafe {
            let frame = match entry {
                entry::NONE => return Trap::Interrupt,
                entry::JUMP => (*self.switch).frame,
                _ if entry::is_interrupt(entry) => (*stub).interrupt_frame,
                _ => (*stub).frame,
            };
            (frame, (*stub).error_code, (*stub).cr2)
        };

        registers.general = saved;
        registers.rsp = frame.rsp;
        // Where `syscall` stays in ring 3, any trap at its target is a system call. A breakpoint
        // gives the address after it.
        let trapped_at = frame.rip.wrapping_sub((entry == entry::BREAKPOINT).into());
        if entry >= entry::SYSCALL || trapped_at == self.call_target {
            registers.rip = saved.rcx;
            registers.rflags = saved.r11;
            return Trap::Syscall;
        }
        registers.rip = frame.rip;
        registers.rflags = frame.rflags;
        if entry::is_interrupt(entry) {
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
        unsafe { (*self.switch).entry }
    }

    /// Halts until an interrupt, or until `deadline`.
    pub fn idle(&mut self, deadline: Option<Instant>) {
        assert_eq!(self.number, smp::current_cpu());
        // SAFETY: halting uses neither the stub's frame nor any vector state.
        let (entry, _) = unsafe {
            self.leave(
                Way::Stub(Request::Halt),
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

    /// Leaves, after writing the MSRs that are due. Returns the entry by which the kernel came back,
    /// and the registers then.
    ///
    /// # Safety
    ///
    /// All must be ready for `way`, and `vectors` null or a valid save area.
    unsafe fn leave(
        &mut self,
        way: Way,
        mut registers: GeneralRegisters,
        vectors: *mut u8,
        deadline: Option<Instant>,
    ) -> (usize, GeneralRegisters) {
        let arm = deadline != self.armed;
        let writes =
            usize::from(arm) + usize::from(self.in_service.is_some_and(|it| it != entry::SPURIOUS));
        let (number, value) = match arm {
            true => (msr::TSC_DEADLINE, deadline.map_or(0, clock::counter_at)),
            false => (msr::EOI, 0),
        };
        let is_direct = matches!(way, Way::Direct(_));
        if writes > 0 && !is_direct {
            (registers.rcx, registers.rdx, registers.rax) = (number.into(), value >> 32, value);
        }
        let (switch, mask) = (self.switch, vector_state::mask());
        // SAFETY: `switch` and the stub's page are ours, and the caller vouches for the rest.
        // `redline_leave` keeps the C calling convention. Once an interrupt has been put off, no
        // other comes until it has been ended.
        let (entry, registers, taken) = unsafe {
            ((*switch).registers, (*switch).entry) = (registers, entry::NONE);
            (*switch).is_direct = is_direct.into();
            smp::unlock();
            match way {
                Way::Stub(request) => self.stub.prepare(request, writes),
                Way::Direct(None) if !arm && self.in_service.is_none() => {}
                Way::Direct(root) => self.stub.refresh(writes, (number, value), root),
            }
            redline_leave(switch, vectors, mask);
            if !is_direct {
                self.stub.rest();
            }
            smp::set_loaded(self.number, 0);
            let taken = match (*switch).entry {
                entry::NONE => {
                    let put_off = &raw mut (*switch).put_off;
                    let taken = put_off.read_volatile();
                    put_off.write_volatile(0);
                    taken
                }
                entry => entry,
            };
            smp::lock(self.number);
            ((*switch).entry, (*switch).registers, taken)
        };
        let has_written = is_direct || entry != entry::NONE;
        self.armed =
            if has_written { deadline } else { self.armed }.filter(|_| taken != entry::TIMER);
        self.in_service = Some(taken).filter(|&it| entry::is_interrupt(it));
        (entry, registers)
    }
}

/// How long in all the host has kept a CPU waiting.
pub fn stolen(cpu: usize) -> Nanos {
    const RECORD_SIZE: u64 = 64;
    crate::assert_in_guest();
    assert!(cpu < smp::cpu_count());
    // SAFETY: the record is mapped, and the host writes this aligned word whole.
    Nanos(unsafe { (mapped(STEAL_TIME + cpu as u64 * RECORD_SIZE) as *const u64).read_volatile() })
}

fn canonical(address: u64) -> u64 {
    ((address << 16) as i64 >> 16) as u64
}
