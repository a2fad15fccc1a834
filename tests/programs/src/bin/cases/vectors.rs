//! Vector and floating-point registers keep their values, whatever runs in between.
//!
//! The widest registers that `cpuid` shows are tested. Host and guest may differ in that, so only
//! the verdicts are printed.

use std::arch::asm;
use std::time::Duration;

use libc::*;

use crate::support::*;

cases![across_switches, across_system_calls, across_signal_handlers];

/// An image of the registers. Those that the CPU lacks are left as they are.
#[derive(Clone, PartialEq)]
#[repr(C)]
struct Registers {
    vectors: [[u8; 64]; 32],
    masks: [u16; 8],
    x87: i64,
    mxcsr: u32,
}

impl Registers {
    fn pattern(seed: u8) -> Self {
        let byte = |index: usize| (index % 251) as u8 ^ seed;
        Self {
            vectors: std::array::from_fn(|row| {
                std::array::from_fn(|column| byte(row * 64 + column))
            }),
            masks: std::array::from_fn(|index| u16::from_le_bytes([byte(index), seed])),
            x87: i64::from(seed) << 50 | 12345,
            // All exceptions masked, and one of the four rounding modes.
            mxcsr: 0x1f80 | u32::from(seed % 4) << 13,
        }
    }
}

/// Loads the registers from `$from`, counts down `$spins`, makes a system call, and stores the
/// registers in `$to`.
macro_rules! round_trip {
    ($move:literal, $name:literal, $numbers:literal, $masks:literal, $from:expr, $to:expr, $spins:expr, $call:expr) => {
        // SAFETY: the caller checked that the CPU has these registers, all of which the C ABI lets
        // a callee change. MXCSR and the x87 stack are put back, and the call takes no pointer.
        unsafe {
            asm!(
                "push rax", "stmxcsr [rsp]", "ldmxcsr [r8 + 2072]", "fild qword ptr [r8 + 2064]",
                concat!(".irp n,", $numbers), concat!($move, " ", $name, "\\n, [r8 + 64 * \\n]"), ".endr",
                concat!(".if ", $masks), ".irp n,0,1,2,3,4,5,6,7", "kmovw k\\n, [r8 + 2048 + 2 * \\n]", ".endr", ".endif",
                "2:", "dec rdx", "jnz 2b",
                "syscall",
                concat!(".irp n,", $numbers), concat!($move, " [r9 + 64 * \\n], ", $name, "\\n"), ".endr",
                concat!(".if ", $masks), ".irp n,0,1,2,3,4,5,6,7", "kmovw [r9 + 2048 + 2 * \\n], k\\n", ".endr", ".endif",
                "fistp qword ptr [r9 + 2064]", "stmxcsr [r9 + 2072]", "ldmxcsr [rsp]", "pop rax",
                in("r8") $from, in("r9") $to, in("rdx") $spins,
                in("rax") $call.0, in("rdi") $call.1, in("rsi") $call.2,
                clobber_abi("C"),
            )
        }
    };
}

fn survives(seed: u8, spins: u64, call: (c_long, pid_t, i32)) -> bool {
    let before = Registers::pattern(seed);
    let mut after = before.clone();
    let (from, to) = (&raw const before, &raw mut after);
    if is_x86_feature_detected!("avx512f") {
        round_trip!(
            "vmovdqu64",
            "zmm",
            "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
            "1",
            from,
            to,
            spins,
            call
        );
    } else if is_x86_feature_detected!("avx") {
        round_trip!(
            "vmovdqu",
            "ymm",
            "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
            "0",
            from,
            to,
            spins,
            call
        );
    } else {
        round_trip!(
            "movdqu",
            "xmm",
            "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
            "0",
            from,
            to,
            spins,
            call
        );
    }
    before == after
}

/// Three processes run `trial` again and again, each with a pattern of its own.
fn compete(trial: fn(u8) -> bool) -> [Status; 3] {
    let repeat = |seed| {
        let end = now() + Duration::from_millis(300);
        while now() < end {
            assert!(trial(seed), "registers changed");
        }
    };
    [0x11, 0x5a, 0xc7]
        .map(|seed| spawn(|| repeat(seed)))
        .map(reap)
}

fn across_switches() {
    show!(compete(|seed| survives(
        seed,
        20_000_000,
        (SYS_getpid, 0, 0)
    )));
}

fn across_system_calls() {
    show!(compete(|seed| survives(seed, 1, (SYS_sched_yield, 0, 0))));
}

fn across_signal_handlers() {
    extern "C" fn scribble(signal: i32, info: &siginfo_t, context: &mut ucontext_t) {
        assert!(survives(0xee, 1, (SYS_getpid, 0, 0)));
        count(signal, info, context);
    }
    handle(SIGALRM, SA_RESTART, scribble);
    show!(survives(1, 1, (SYS_kill, own_pid(), SIGALRM)), caught());
    every(20);
    while caught().0 < 10 {
        assert!(
            survives(2, 20_000_000, (SYS_getpid, 0, 0)),
            "registers changed"
        );
    }
    every(0);
}
