//! Faults. Each gives its signal to the process that caused it, and to no other.

use std::arch::asm;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use libc::*;

use crate::support::*;

cases![
    bad_addresses,
    bad_instructions,
    privileged_instructions,
    software_interrupts,
    repair,
    single_step,
    bad_stacks,
    forged_frames
];

/// A closure that runs instructions which must fault.
macro_rules! faulting {
    ($($instruction:literal),+) => {
        // SAFETY: the process ends at the fault, or else straight after these instructions.
        || unsafe { asm!($($instruction),+, "mov edi, 99", "mov eax, 231", "syscall", options(noreturn)) }
    };
}
pub(crate) use faulting;

/// How a child ends with no handler, and the signal and `si_code` that a handler sees.
fn probe(fault: impl Fn()) -> (Status, Status) {
    extern "C" fn report(signal: i32, info: &siginfo_t, _: &mut ucontext_t) {
        show!((signal, info.si_code));
        quit(0);
    }
    let handled = crash(|| {
        [SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP]
            .into_iter()
            .for_each(|signal| handle(signal, 0, report));
        fault();
    });
    (crash(fault), handled)
}

fn bad_addresses() {
    for address in [
        UNMAPPED,
        2 << 20,
        0xd000_0000,
        1 << 63,
        0xffff_ffff_8000_0000,
    ] {
        show!((
            address,
            probe(|| _ = peek(address)),
            probe(|| poke(address, 1))
        ));
    }
    show!(probe(|| poke(bad_addresses as *const () as usize, 0)));
    show!(probe(faulting!("mov eax, 16", "jmp rax")));
    show!(probe(faulting!("mov rax, 0xffffffff80000000", "jmp rax")));
    // Blocking or ignoring the signal does not save a process that faults.
    show!(crash(|| {
        set_action(SIGSEGV, 0, SIG_IGN).unwrap();
        mask(SIG_BLOCK, &[SIGSEGV]);
        peek(UNMAPPED);
    }));
}

fn bad_instructions() {
    show!(probe(faulting!("ud2")), probe(faulting!("int3")));
    show!(probe(faulting!("xor ecx, ecx", "div ecx")));
    show!(probe(faulting!("mov eax, 0x1234", "mov ds, eax")));
    show!(probe(faulting!("push 0x10", "push 0", "retfq")));
}

fn privileged_instructions() {
    show!(
        crash(faulting!("hlt")),
        crash(faulting!("cli")),
        crash(faulting!("swapgs"))
    );
    show!(
        crash(faulting!("mov rax, cr3")),
        crash(faulting!("mov ecx, 0x10", "rdmsr"))
    );
    show!(
        crash(faulting!("in al, 0x80")),
        crash(faulting!("lidt [rsp]"))
    );
}

fn software_interrupts() {
    show!(
        crash(faulting!("int 8")),
        crash(faulting!("int 14")),
        crash(faulting!("int 0x20"))
    );
    show!(
        crash(faulting!("int 0x21")),
        crash(faulting!("int 0x81")),
        crash(faulting!("int 0xff"))
    );
}

/// A handler can remove the cause of a fault, or step over it.
fn repair() {
    extern "C" fn unprotect(_: i32, info: &siginfo_t, _: &mut ucontext_t) {
        let address = details(info).address;
        show!(address % PAGE);
        sys!(
            SYS_mprotect,
            address / PAGE * PAGE,
            PAGE,
            PROT_READ | PROT_WRITE
        )
        .unwrap();
    }
    extern "C" fn step_over(_: i32, _: &siginfo_t, context: &mut ucontext_t) {
        context.uc_mcontext.gregs[REG_RIP as usize] += 2;
        context.uc_mcontext.gregs[REG_RAX as usize] *= 3;
    }
    let page = map(1, MAP_PRIVATE);
    sys!(SYS_mprotect, page, PAGE, PROT_NONE).unwrap();
    handle(SIGSEGV, 0, unprotect);
    poke(page + 123, 45);
    show!(peek(page + 123));

    handle(SIGILL, 0, step_over);
    let mut value = 14u64;
    // SAFETY: the handler resumes after the instruction, and changes only RAX.
    unsafe { asm!("ud2", inout("rax") value) };
    show!(value);
}

fn single_step() {
    handle(SIGTRAP, 0, count);
    // SAFETY: the trap flag is set and cleared again, and the handler only counts.
    unsafe {
        asm!("pushfq", "or qword ptr [rsp], 0x100", "popfq", "nop", "nop");
        asm!("pushfq", "and qword ptr [rsp], ~0x100", "popfq");
    }
    show!(caught().0 >= 5, caught().1);
    set_action(SIGTRAP, 0, SIG_DFL).unwrap();
    // The flag is set as the kernel is entered.
    show!(crash(faulting!(
        "mov eax, 39",
        "pushfq",
        "or qword ptr [rsp], 0x100",
        "popfq",
        "syscall",
        "nop"
    )));
    // Neither may the direction and nested-task flags upset the kernel.
    show!(crash(faulting!(
        "mov eax, 39",
        "pushfq",
        "or qword ptr [rsp], 0x4400",
        "popfq",
        "syscall"
    )));
}

fn bad_stacks() {
    show!(crash(faulting!("xor esp, esp", "mov eax, 39", "syscall")));
    show!(probe(faulting!("xor esp, esp", "ud2")));
    show!(crash(faulting!("mov esp, 16", "mov eax, 15", "syscall")));
    // `rt_sigreturn` from a frame of zeros.
    show!(crash(faulting!(
        "mov ecx, 600",
        "2: push 0",
        "loop 2b",
        "mov eax, 15",
        "syscall"
    )));
}

/// A handler edits its frame, so that `rt_sigreturn` is asked for something impossible.
fn forged_frames() {
    const FORGERIES: [fn(&mut mcontext_t); 6] = [
        |context| context.gregs[REG_RIP as usize] = i64::MIN,
        |context| context.gregs[REG_RIP as usize] = -0x8000_0000,
        |context| context.fpregs = UNMAPPED as _,
        // Reserved bits of MXCSR. A real CPU refuses them, and QEMU's does not.
        |context| poke(context.fpregs as usize + 27, 0xff),
        // Reserved bits of the XSAVE header.
        |context| poke(context.fpregs as usize + 519, 0x7f),
        // I/O privilege, and interrupts off. Both are ignored, so the `cli` below faults.
        |context| context.gregs[REG_EFL as usize] = 0x3002,
    ];
    const MAY_RESUME: usize = 3;
    static CHOICE: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn forge(_: i32, _: &siginfo_t, context: &mut ucontext_t) {
        FORGERIES[CHOICE.load(SeqCst)](&mut context.uc_mcontext);
    }
    handle(SIGUSR1, 0, forge);
    for choice in 0..FORGERIES.len() {
        CHOICE.store(choice, SeqCst);
        let status = crash(|| {
            send_signal(own_pid(), SIGUSR1);
            if choice != MAY_RESUME {
                println!("resumed");
            }
            (faulting!("cli"))()
        });
        show!((choice, status));
    }
}
