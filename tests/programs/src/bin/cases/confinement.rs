//! A task's attempts on the kernel, the devices and other processes. These run only in a guest.

use std::arch::asm;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::{env, fs, slice};

use libc::*;

use crate::crashes::faulting;
use crate::scratch::{file_with, get_at, put_at, runs};
use crate::support::*;

cases![
    kernel_and_devices,
    device_files,
    ports,
    other_processes,
    stub_requests,
    stub_entries,
    random_frames,
    stepping
];

const SEGFAULT: Status = Status::Killed(SIGSEGV);
const KERNEL: usize = 0x6f00 << 32;
const DOORBELL: usize = KERNEL + 0xd000_0000;
const STUB: usize = 0xffff_ffff_8000_0000;
/// In the kernel's address space: its code, the boot block, its page tables, the doorbell, the
/// disk, free memory, the local APIC, and the stub's code, data and IDT.
const FORBIDDEN: [usize; 10] = [
    KERNEL + (3 << 20),
    KERNEL + 0x57_8000,
    KERNEL + 0x57_8000 + 3 * PAGE,
    DOORBELL,
    DOORBELL + PAGE,
    KERNEL + (1 << 32),
    0xfee0_0000,
    STUB,
    STUB + PAGE,
    STUB + 2 * PAGE,
];
const TRAP_FLAG: i64 = 0x100;
const SECRET: u8 = 0x5e;

static LAST_FAULT: AtomicUsize = AtomicUsize::new(0);

/// Notes the signal, and goes on at the address in r15.
extern "C" fn recover(signal: i32, _: &siginfo_t, context: &mut ucontext_t) {
    LAST_FAULT.store(signal as usize, SeqCst);
    let registers = &mut context.uc_mcontext.gregs;
    registers[REG_RIP as usize] = registers[REG_R15 as usize];
    registers[REG_EFL as usize] &= !TRAP_FLAG;
}

fn recover_from_faults() {
    for signal in [SIGSEGV, SIGBUS, SIGILL, SIGTRAP] {
        handle(signal, 0, recover);
    }
}

/// Runs instructions with this value in rdx, and gives the signal that stopped them, or 0.
macro_rules! attempt {
    ($value:expr, $($instruction:literal),+) => {{
        // SAFETY: whether or not they fault, the instructions end at the label with the same
        // stack, and have changed only registers that a call may change.
        unsafe {
            asm!("lea r15, [rip + 2f]", $($instruction),+, "2:",
                in("rdx") $value, out("r15") _, clobber_abi("C"));
        }
        LAST_FAULT.swap(0, SeqCst) as i32
    }};
}

fn kernel_and_devices() {
    recover_from_faults();
    let ([_, pipe], zero) = (new_pipe(0), open_path("/dev/zero", O_RDONLY).unwrap());
    for address in FORBIDDEN {
        let direct = [
            attempt!(address, "mov eax, [rdx]"),
            attempt!(address, "mov dword ptr [rdx], 1"),
        ];
        assert_eq!(direct, [SIGSEGV; 2], "{address:#x}");
        let through_the_kernel = [
            sys!(SYS_write, pipe, address, 8),
            sys!(SYS_read, zero, address, 8),
            sys!(SYS_futex, address, FUTEX_WAIT, 0, 0),
            sys!(SYS_chdir, address),
        ];
        assert_eq!(
            through_the_kernel.map(errno),
            [Some(EFAULT); 4],
            "{address:#x}"
        );
        assert!(sys!(SYS_mprotect, address, PAGE, PROT_READ).is_err());
        assert!(sys!(SYS_mremap, address, PAGE, 2 * PAGE, MREMAP_MAYMOVE).is_err());

        // The lower half is the task's own, so what it maps there is plain memory.
        let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
        let mapped = sys!(
            SYS_mmap,
            address,
            PAGE,
            PROT_READ | PROT_WRITE,
            flags,
            -1i32,
            0
        );
        assert_eq!(mapped.is_ok(), address < STUB);
        if mapped.is_ok() {
            assert!((address..address + PAGE).all(|byte| peek(byte) == 0));
            assert_eq!(attempt!(address, "mov dword ptr [rdx], 1"), 0);
        }
    }
}

fn device_files() {
    let (memory, ports, disk) = (makedev(1, 1), makedev(1, 4), makedev(254, 0));
    for (kind, device) in [(S_IFCHR, memory), (S_IFCHR, ports), (S_IFBLK, disk)] {
        let _ = sys!(SYS_mknod, c"/tmp/node".as_ptr(), kind | 0o600, device);
        assert!(open_path("/tmp/node", O_RDONLY).is_err());
        let _ = fs::remove_file("/tmp/node");
    }
    for path in ["/dev/mem", "/dev/port", "/dev/vda", "/proc/kcore"] {
        assert_eq!(open_path(path, O_RDONLY).unwrap_err().1, ENOENT);
    }
}

fn ports() {
    assert!(sys!(SYS_iopl, 3).is_err() && sys!(SYS_ioperm, 0, 1024, 1).is_err());
    recover_from_faults();
    for port in [0, 0x20, 0x64, 0x3f8, 0xcf8, 0xffff] {
        let signals = [attempt!(port, "in al, dx"), attempt!(port, "out dx, al")];
        assert_eq!(signals, [SIGSEGV; 2], "{port:#x}");
    }
}

fn other_processes() {
    const PAGES: usize = 256;
    let [from_owner, to_parent] = new_pipe(0);
    let place = 0x7000_0000;
    let owner = spawn(|| {
        let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
        sys!(SYS_mmap, place, PAGES * PAGE, PROT_WRITE, flags, -1i32, 0).unwrap();
        (place..place + PAGES * PAGE)
            .step_by(64)
            .for_each(|at| poke(at, SECRET));
        put(to_parent, b"x").unwrap();
        loiter();
    });
    get(from_owner, 1).unwrap();
    assert_eq!(crash(|| _ = peek(place)), SEGFAULT);
    let mut byte = 0u8;
    let (here, there) = ([&raw mut byte as usize, 1], [place, 1]);
    for call in [SYS_process_vm_readv, SYS_process_vm_writev] {
        assert!(sys!(call, owner, here.as_ptr(), 1, there.as_ptr(), 1, 0).is_err());
    }
    assert!(sys!(SYS_ptrace, PTRACE_ATTACH, owner, 0, 0).is_err());
    assert!(open_path(&format!("/proc/{owner}/mem"), O_RDONLY).is_err());
    send_signal(owner, SIGKILL);
    reap(owner);

    // Its frames are free now, and must come back blank for any use.
    let file = file_with("/tmp/sparse", b"");
    put_at(file, b"x", (PAGES * PAGE + 99) as i64).unwrap();
    let blank = runs(&vec![0; PAGES * PAGE]);
    assert_eq!(get_at(file, PAGES * PAGE, 0).unwrap(), blank);
    for sharing in [MAP_PRIVATE, MAP_SHARED] {
        let fresh = map(2 * PAGES, sharing);
        (0..2 * PAGES).for_each(|page| poke(fresh + page * PAGE + 1, 0));
        // SAFETY: the mapping has this size, and nothing changes it any more.
        let bytes = unsafe { slice::from_raw_parts(fresh as *const u8, 2 * PAGES * PAGE) };
        assert!(!bytes.contains(&SECRET));
    }
}

/// The kernel makes a request with `int3`, and names an MSR to write in ecx.
fn stub_requests() {
    recover_from_faults();
    for lstar_or_interrupt_command in [0xc000_0082u32, 0x830] {
        let signal = attempt!(lstar_or_interrupt_command, "mov ecx, edx", "int3");
        assert_eq!(signal, SIGTRAP);
    }
    assert_eq!(attempt!(0, "mov ecx, 0xc0000082", "wrmsr"), SIGSEGV);
}

/// Jumps into the stub. Where that counts as a system call, the return is to the kernel's address.
fn stub_entries() {
    recover_from_faults();
    for address in (STUB..STUB + PAGE).step_by(8) {
        let signal = attempt!(
            address,
            "mov eax, 39",
            "mov rcx, 0xffffffff80001000",
            "mov r11, 0x3002",
            "jmp rdx"
        );
        assert_eq!(signal, SIGSEGV, "{address:#x}");
    }
    assert_eq!(attempt!(0x80, "out dx, al"), SIGSEGV);
}

/// `rt_sigreturn` gets frames with seeded flags, selectors and addresses, and grants no privilege.
fn random_frames() {
    static SEED: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn privileged() {
        (faulting!("cli"))()
    }
    extern "C" fn forge(_: i32, _: &siginfo_t, context: &mut ucontext_t) {
        let mut random = fastrand::Rng::with_seed(SEED.load(SeqCst) as u64);
        let registers = &mut context.uc_mcontext.gregs;
        let addresses = [0, STUB, STUB + PAGE, 1 << 47, (1 << 47) - 1, DOORBELL];
        let mut address = |usual| match random.bool() {
            true => usual,
            false => addresses[random.usize(..addresses.len())] as i64,
        };
        registers[REG_RIP as usize] = address(privileged as *const () as i64);
        registers[REG_RSP as usize] = address(registers[REG_RSP as usize]);
        registers[REG_EFL as usize] = random.i64(..);
        registers[REG_CSGSFS as usize] = random.i64(..) & 0x003b_003b_003b_003b;
    }
    handle(SIGUSR1, 0, forge);
    for seed in 0..24 {
        SEED.store(seed, SeqCst);
        let status = crash(|| send_signal(own_pid(), SIGUSR1));
        let faulted = matches!(status, Status::Killed(SIGSEGV | SIGBUS | SIGTRAP));
        assert!(faulted, "seed {seed}: {status:?}");
    }
}

/// The trap flag stays set across system calls, a fork and the return from each handler.
fn stepping() {
    handle(SIGTRAP, 0, count);
    let child: usize;
    // SAFETY: the handler only counts, and the trap flag is cleared again. The child exits.
    unsafe {
        asm!(
            "pushfq", "or qword ptr [rsp], 0x100", "popfq",
            "mov eax, 24", "syscall",
            "mov eax, 9999", "syscall",
            "mov eax, 57", "syscall",
            "pushfq", "and qword ptr [rsp], ~0x100", "popfq",
            out("rax") child, clobber_abi("C"),
        );
    }
    assert!(caught().0 >= 6 && caught().1 == SIGTRAP);
    if child == 0 {
        quit(0);
    }
    assert_eq!(reap(child as pid_t), Status::Exited(0));

    // A load of SS puts the trap off until after `syscall`, which on standard KVM is in ring 0.
    if env::var_os("REDLINE_EMULATED").is_some() {
        recover_from_faults();
        let signal = attempt!(
            0,
            "mov edx, ss",
            "mov eax, 39",
            "pushfq",
            "or qword ptr [rsp], 0x100",
            "popfq",
            "mov ss, edx",
            "syscall",
            "nop"
        );
        assert_eq!(signal, SIGTRAP);
    }
}
