//! Entering and leaving a signal handler, through Linux's frame on the task's stack.

use core::mem::offset_of;

use redline_machine::{GeneralRegisters, Registers, USER_CS, USER_SS, VectorState};

use crate::memory::{UserMemory, UserPtr};
use crate::prelude::*;
use crate::process::Thread;
use crate::signal::{Action, AltStack, RawSigInfo, SigInfo, SigSet, Signal};

const RED_ZONE: u64 = 128;
/// The unused end of the `fxsave` area, where Linux says that an `xsave` area goes on after it.
const EXTENSION: Range<usize> = 464..512;
const MAGIC_IN_EXTENSION: u32 = 0x4650_5853;
const MAGIC_AFTER_AREA: u32 = 0x4650_5845;
/// TF, DF and RF, which a handler starts without.
const CLEARED_FLAGS: u64 = 0x1_0500;

/// `struct sigcontext`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct SavedRegisters {
    words: [u64; 18],
    /// cs, gs, fs and ss.
    segments: [u16; 4],
    error_code: u64,
    vector: u64,
    old_mask: SigSet,
    fault_address: u64,
    vector_state: u64,
    reserved: [u64; 8],
}

/// `struct ucontext`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct UserContext {
    flags: u64,
    link: u64,
    stack: AltStack,
    saved: SavedRegisters,
    mask: SigSet,
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct SignalFrame {
    return_address: u64,
    context: UserContext,
    info: RawSigInfo,
}

/// `struct _fpx_sw_bytes`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Extension {
    magic: u32,
    size_with_magic: u32,
    components: u64,
    size: u32,
    padding: [u32; 7],
}

/// The registers in the order of [`SavedRegisters::words`].
fn in_saved_order(registers: &mut Registers) -> [&mut u64; 18] {
    let Registers {
        general,
        rsp,
        rip,
        rflags,
    } = registers;
    let GeneralRegisters {
        rax,
        rbx,
        rcx,
        rdx,
        rsi,
        rdi,
        rbp,
        r8,
        r9,
        r10,
        r11,
        r12,
        r13,
        r14,
        r15,
    } = general;
    [
        r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx, rsp, rip, rflags,
    ]
}

/// The most stack that entering a handler takes.
pub fn frame_size() -> u64 {
    (VectorState::size() + 64 + size_of::<SignalFrame>() + 16) as u64
}

pub(super) async fn enter_handler(thread: &Thread, info: SigInfo, action: Action) -> Result {
    /// UC_FP_XSTATE, UC_SIGCONTEXT_SS and UC_STRICT_RESTORE_SS.
    const CONTEXT_FLAGS: u64 = 7;
    ensure(action.has(linux::SA_RESTORER), EFAULT)?;
    let signals = &thread.signals;
    let mut registers = thread.context.borrow().registers;
    let vectors = export_vectors(&thread.context.borrow().vectors);

    let stack = signals.stack.get();
    let nested = stack.is_in_use(registers.rsp);
    let switching = action.has(linux::SA_ONSTACK) && stack.size != 0 && !nested;
    let top = if switching {
        stack.base.wrapping_add(stack.size)
    } else {
        registers.rsp.wrapping_sub(RED_ZONE)
    };
    let vectors_at = top.wrapping_sub(vectors.len() as u64) & !63;
    let frame_at = (vectors_at.wrapping_sub(size_of::<SignalFrame>() as u64) & !15).wrapping_sub(8);
    ensure(!(nested || switching) || stack.holds(frame_at), EFAULT)?;

    let (mask, exception) = (
        signals.saved_mask.take().unwrap_or(signals.mask()),
        signals.exception.get(),
    );
    let described_stack = signals.describe_stack(registers.rsp);
    let saved = SavedRegisters {
        words: in_saved_order(&mut registers).map(|register| *register),
        segments: [USER_CS, 0, 0, USER_SS],
        error_code: exception.error_code.into(),
        vector: exception.vector.into(),
        old_mask: mask,
        fault_address: exception.address,
        vector_state: vectors_at,
        reserved: [0; 8],
    };
    let context = UserContext {
        flags: CONTEXT_FLAGS,
        link: 0,
        stack: described_stack,
        saved,
        mask,
    };
    thread.space().write(vectors_at, &vectors).await?;
    let frame = SignalFrame {
        return_address: action.restorer,
        context,
        info: info.raw(),
    };
    UserPtr::new(frame_at).write(thread, frame).await?;
    if stack.flags & linux::SS_AUTODISARM != 0 {
        signals.forget_stack();
    }

    registers.general.rdi = info.signal.number().into();
    registers.general.rsi = frame_at + offset_of!(SignalFrame, info) as u64;
    registers.general.rdx = frame_at + offset_of!(SignalFrame, context) as u64;
    registers.general.rax = 0;
    let mut context = thread.context.borrow_mut();
    let rflags = registers.rflags & !CLEARED_FLAGS;
    context.registers = Registers {
        rsp: frame_at,
        rip: action.handler,
        rflags,
        ..registers
    };
    context.vectors = VectorState::default();
    Ok(())
}

fn export_vectors(vectors: &VectorState) -> Vec<u8> {
    let mut bytes = [vectors.as_bytes(), MAGIC_AFTER_AREA.as_bytes()].concat();
    let extension = Extension {
        magic: MAGIC_IN_EXTENSION,
        size_with_magic: bytes.len() as u32,
        components: VectorState::components(),
        size: VectorState::size() as u32,
        padding: [0; 7],
    };
    bytes[EXTENSION].copy_from_slice(extension.as_bytes());
    bytes
}

async fn import_vectors(thread: &Thread, address: u64) -> Result<VectorState> {
    if address == 0 {
        return Ok(VectorState::default());
    }
    let area = UserPtr::<u8>::new(address);
    let magic = UserPtr::<u32>::new(area.at(EXTENSION.start).address)
        .read(thread)
        .await?;
    let size = if magic == MAGIC_IN_EXTENSION {
        VectorState::size()
    } else {
        EXTENSION.end
    };
    VectorState::from_bytes(&area.read_array(thread, size).await?).map_err(|_| EFAULT)
}

/// Goes back to what the frame at the stack pointer describes. A bad frame raises SIGSEGV.
pub async fn return_from_handler(thread: &Thread) {
    let restore = async {
        let frame = UserPtr::<UserContext>::new(thread.context.borrow().registers.rsp);
        let UserContext {
            stack, saved, mask, ..
        } = frame.read(thread).await?;
        let vectors = import_vectors(thread, saved.vector_state).await?;
        // There is no other code segment to return to.
        ensure(saved.segments[0] | 3 == USER_CS, EFAULT)?;
        let mut context = thread.context.borrow_mut();
        for (register, word) in in_saved_order(&mut context.registers)
            .into_iter()
            .zip(saved.words)
        {
            *register = word;
        }
        context.vectors = vectors;
        thread.signals.set_mask(mask);
        // As on Linux, a stack that cannot be set is left as it is.
        _ = thread.signals.set_stack(stack, context.registers.rsp);
        Result::<()>::Ok(())
    };
    if restore.await.is_err() {
        thread.force(SigInfo::from_kernel(Signal::SEGV));
    }
}
