//! What `--unikernel` must get right beyond what the other cases show. These run only in a guest.

use std::arch::asm;
use std::time::Duration;

use libc::*;

use crate::support::*;

cases![
    kernel_addresses,
    interrupts_among_calls,
    stale_pages,
    breakpoints
];

const KERNEL: std::ops::Range<usize> = 0x6f00 << 32..0x6f80 << 32;

fn kernel_addresses() {
    let reserve = |address: usize, len: usize, flags: i32| {
        sys!(
            SYS_mmap,
            address,
            len,
            PROT_NONE,
            MAP_PRIVATE | MAP_ANONYMOUS | flags,
            -1i32,
            0
        )
    };
    let code = KERNEL.start + (3 << 20);
    assert_eq!(errno(reserve(code, PAGE, MAP_FIXED)), Some(ENOMEM));
    assert_eq!(
        errno(reserve(KERNEL.start - PAGE, 2 * PAGE, MAP_FIXED)),
        Some(ENOMEM)
    );
    assert!(!KERNEL.contains(&(reserve(code, PAGE, 0).unwrap())));
    // This is more than there is room for above the kernel.
    let len = 20 << 40;
    assert!(reserve(0, len, 0).unwrap() + len <= KERNEL.start);

    sys!(SYS_munmap, KERNEL.start, KERNEL.len()).unwrap();
    assert_eq!(
        errno(sys!(SYS_write, new_pipe(0)[1], code, 8)),
        Some(EFAULT)
    );
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_GROWSDOWN;
    sys!(SYS_mmap, KERNEL.end, PAGE, PROT_READ, flags, -1i32, 0).unwrap();
    assert_eq!(crash(|| _ = peek(KERNEL.end - 1)), Status::Killed(SIGSEGV));
}

/// Most of the timer's interrupts arrive in the kernel. After one that was lost, no other would come.
fn interrupts_among_calls() {
    let caller = spawn(|| {
        loop {
            let changed: u64;
            // SAFETY: the red zone is free here, and `getppid` takes no pointer.
            unsafe {
                asm!(
                    "mov [rsp - 8], rsp", "mov [rsp - 128], rsp", "mov eax, 110", "syscall",
                    "mov rax, [rsp - 8]", "mov rcx, [rsp - 128]", "xor rax, rsp", "xor rcx, rsp", "or rax, rcx",
                    out("rax") changed, out("rcx") _, out("r11") _,
                );
            }
            assert_eq!(changed, 0);
        }
    });
    (0..300).for_each(|step| std::thread::sleep(Duration::from_micros(1000 + step)));
    send_signal(caller, SIGKILL);
    assert_eq!(reap(caller), Status::Killed(SIGKILL));
}

/// No change of address space comes between the call and the touch.
fn stale_pages() {
    for call in [SYS_munmap, SYS_mprotect] {
        let status = crash(|| {
            let page = map(1, MAP_PRIVATE);
            poke(page, 1);
            sys!(call, page, PAGE, PROT_READ).unwrap();
            poke(page, 2);
        });
        assert_eq!(status, Status::Killed(SIGSEGV));
    }
}

/// The kernel makes its requests of the stub with the same instruction, through the same gate.
fn breakpoints() {
    extern "C" fn check(signal: i32, info: &siginfo_t, context: &mut ucontext_t) {
        let registers = context.uc_mcontext.gregs;
        assert_eq!(registers[REG_RIP as usize], registers[REG_RAX as usize]);
        count(signal, info, context);
    }
    handle(SIGTRAP, 0, check);
    for _ in 0..20 {
        std::thread::sleep(Duration::from_micros(200));
        // SAFETY: the handler only looks and counts.
        unsafe { asm!("lea rax, [rip + 2f]", "int3", "2:", out("rax") _) };
    }
    assert_eq!(caught(), (20, SIGTRAP));
}
