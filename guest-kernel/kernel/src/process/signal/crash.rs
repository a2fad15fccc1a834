//! The signals that CPU exceptions raise.

use redline_machine::{Exception, VectorState};

use crate::memory::{Fault, UserPtr};
use crate::prelude::*;
use crate::process::Thread;
use crate::signal::{SigInfo, Signal};

fn raise(thread: &Thread, exception: Exception, signal: Signal, code: u32, address: u64) {
    thread.signals.exception.set(exception);
    thread.force(SigInfo {
        signal,
        code: code as i32,
        fields: [address, 0, 0, 0],
    });
}

/// For a page fault that could not be served.
pub fn raise_for_fault(thread: &Thread, exception: Exception, fault: Fault) {
    let (signal, code) = match fault {
        Fault::Unmapped => (Signal::SEGV, linux::SEGV_MAPERR),
        Fault::Forbidden => (Signal::SEGV, linux::SEGV_ACCERR),
        Fault::Unavailable => (Signal::BUS, linux::BUS_ADRERR),
    };
    raise(thread, exception, signal, code, exception.address);
}

/// For any other exception.
pub async fn raise_for_exception(thread: &Thread, exception: Exception) {
    /// The opcode of `int n`. Some hosts report it as invalid, where a CPU reports a violation.
    const INT: u8 = 0xcd;
    let rip = thread.context.borrow().registers.rip;
    let (signal, code, address) = match exception.vector {
        0 => (Signal::FPE, linux::FPE_INTDIV, rip),
        1 => (Signal::TRAP, linux::TRAP_TRACE, rip),
        3 => (Signal::TRAP, linux::SI_KERNEL, 0),
        6 if UserPtr::new(rip).read(thread).await != Ok(INT) => {
            (Signal::ILL, linux::ILL_ILLOPN, rip)
        }
        7 => (Signal::ILL, linux::ILL_ILLOPC, rip),
        11 | 12 => (Signal::BUS, linux::SI_KERNEL, 0),
        16 | 19 => (
            Signal::FPE,
            arithmetic_code(&thread.context.borrow().vectors, exception),
            rip,
        ),
        17 => (Signal::BUS, linux::BUS_ADRALN, 0),
        _ => (Signal::SEGV, linux::SI_KERNEL, 0),
    };
    raise(thread, exception, signal, code, address);
}

/// Which unmasked floating-point exception occurred.
fn arithmetic_code(vectors: &VectorState, exception: Exception) -> u32 {
    let word = |at: usize| u16::from_le_bytes([vectors.as_bytes()[at], vectors.as_bytes()[at + 1]]);
    let (control, status, mxcsr) = (word(0), word(2), word(24));
    let raised = if exception.vector == 16 {
        status & !control
    } else {
        mxcsr & !(mxcsr >> 7)
    };
    [
        (0x01, linux::FPE_FLTINV),
        (0x04, linux::FPE_FLTDIV),
        (0x08, linux::FPE_FLTOVF),
        (0x12, linux::FPE_FLTUND),
    ]
    .into_iter()
    .find(|(bits, _)| raised & bits != 0)
    .map_or(linux::FPE_FLTRES, |(_, code)| code)
}
