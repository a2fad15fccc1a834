//! The state that a vCPU starts in, as [`redline_abi::boot`] promises it.

use kvm_bindings::{
    KVM_MP_STATE_RUNNABLE, Msrs, kvm_dtable, kvm_mp_state, kvm_msr_entry, kvm_regs, kvm_segment,
    kvm_xcrs,
};
use kvm_ioctls::{Error, VcpuFd};
use redline_abi::layout::{PAGE_TABLES, STEAL_TIME};
use vm_memory::GuestAddress;

use super::cpuid::CpuModel;
use super::topology::Position;

/// PE, MP, ET, NE, WP and PG.
const CR0: u64 = 1 << 0 | 1 << 1 | 1 << 4 | 1 << 5 | 1 << 16 | 1 << 31;
/// PAE, OSFXSR, OSXMMEXCPT, FSGSBASE and OSXSAVE.
const CR4: u64 = 1 << 5 | 1 << 9 | 1 << 10 | 1 << 16 | 1 << 18;
/// SCE, LME, LMA and NXE.
const EFER: u64 = 1 << 0 | 1 << 8 | 1 << 10 | 1 << 11;
/// Only the bit that is always set.
const RFLAGS: u64 = 1 << 1;

const MSR_TSC_AUX: u32 = 0xc000_0103;
const MSR_KVM_STEAL_TIME: u32 = 0x4b56_4d03;
const STEAL_TIME_ENABLE: u64 = 1;
const STEAL_TIME_RECORD_SIZE: u64 = 64;

/// Puts a vCPU in long mode, ready to run without a start-up IPI.
pub fn initialise(vcpu: &VcpuFd, model: &CpuModel, position: Position) -> Result<(), Error> {
    vcpu.set_cpuid2(&model.cpuid(position))?;
    set_long_mode(vcpu)?;
    vcpu.set_mp_state(kvm_mp_state {
        mp_state: KVM_MP_STATE_RUNNABLE,
    })?;

    let mut xcrs = kvm_xcrs {
        nr_xcrs: 1,
        ..Default::default()
    };
    xcrs.xcrs[0].value = model.xcr0;
    vcpu.set_xcrs(&xcrs)?;

    if model.has_steal_time {
        let record = STEAL_TIME + u64::from(position.index) * STEAL_TIME_RECORD_SIZE;
        // If KVM declines, the record stays zero.
        offer_msr(vcpu, MSR_KVM_STEAL_TIME, record | STEAL_TIME_ENABLE)?;
    }
    // `rdtscp` and `rdpid` give this as the CPU's number. KVM declines if it offers neither.
    offer_msr(vcpu, MSR_TSC_AUX, position.index.into())
}

/// It is no error if KVM lacks the register.
fn offer_msr(vcpu: &VcpuFd, index: u32, data: u64) -> Result<(), Error> {
    let entry = kvm_msr_entry {
        index,
        data,
        ..Default::default()
    };
    let registers = Msrs::from_entries(&[entry]).expect("one entry is not too many");
    vcpu.set_msrs(&registers).map(drop)
}

/// It is the greatest number if KVM declines to tell.
pub fn time_stamp_counter(vcpu: &VcpuFd) -> Result<u64, Error> {
    const IA32_TSC: u32 = 0x10;
    let entry = kvm_msr_entry {
        index: IA32_TSC,
        data: u64::MAX,
        ..Default::default()
    };
    let mut registers = Msrs::from_entries(&[entry]).expect("one entry is not too many");
    vcpu.get_msrs(&mut registers)?;
    Ok(registers.as_slice()[0].data)
}

pub fn set_entry(vcpu: &VcpuFd, entry: GuestAddress, index: u8) -> Result<(), Error> {
    vcpu.set_regs(&kvm_regs {
        rip: entry.0,
        rdi: index.into(),
        rflags: RFLAGS,
        ..Default::default()
    })
}

fn set_long_mode(vcpu: &VcpuFd) -> Result<(), Error> {
    const READ_WRITE: u8 = 0b0011;
    const EXECUTE_READ: u8 = 0b1011;
    const BUSY_TSS: u8 = 0b1011;
    let flat = kvm_segment {
        limit: u32::MAX,
        present: 1,
        s: 1,
        g: 1,
        ..Default::default()
    };
    let data = kvm_segment {
        selector: 0x10,
        type_: READ_WRITE,
        db: 1,
        ..flat
    };
    let mut sregs = vcpu.get_sregs()?;
    sregs.cs = kvm_segment {
        selector: 0x08,
        type_: EXECUTE_READ,
        l: 1,
        ..flat
    };
    [sregs.ds, sregs.es, sregs.fs, sregs.gs, sregs.ss] = [data; 5];
    // VMX enters long mode only with a task register of this type.
    sregs.tr.type_ = BUSY_TSS;
    [sregs.gdt, sregs.idt] = [kvm_dtable::default(); 2];
    (sregs.cr0, sregs.cr3, sregs.cr4, sregs.efer) = (CR0, PAGE_TABLES.start, CR4, EFER);
    vcpu.set_sregs(&sregs)
}
