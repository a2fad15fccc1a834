//! Opening KVM, and checking that it can run the guest.

use std::io;

use kvm_bindings::{KVM_API_VERSION, KVM_MAX_CPUID_ENTRIES};
use kvm_ioctls::{Cap, Kvm, VmFd};
use rustix::io::Errno;

use super::cpuid::CpuModel;
use crate::failure::{Context, Failure, Result, describe, fail};

const CAPABILITIES: [Cap; 6] = [
    Cap::SplitIrqchip,
    Cap::Irqfd,
    Cap::Ioeventfd,
    Cap::TscDeadlineTimer,
    Cap::Xcrs,
    Cap::GetTscKhz,
];

/// A KVM that has all that the guest needs.
pub struct Host {
    kvm: Kvm,
    pub(super) cpu: CpuModel,
}

impl Host {
    pub fn open() -> Result<Self> {
        let kvm = Kvm::new().map_err(|error| unavailable(error.into()))?;
        if kvm.get_api_version() != KVM_API_VERSION as i32 {
            fail!("/dev/kvm is not a KVM device; in a container, pass the host's own /dev/kvm in");
        }
        if let Some(missing) = CAPABILITIES.iter().find(|&&cap| !kvm.check_extension(cap)) {
            fail!("this host's KVM lacks the capability {missing:?}; use a newer Linux");
        }
        let supported = kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES);
        let cpu = CpuModel::new(supported.cannot("ask KVM about the CPU")?)?;
        Ok(Self { kvm, cpu })
    }

    pub(super) fn create_vm(&self) -> Result<VmFd> {
        loop {
            match self.kvm.create_vm() {
                Err(error) if error.errno() == Errno::INTR.raw_os_error() => {}
                result => {
                    return result.cannot_so(
                        "make a VM",
                        "stop any other hypervisor, and check that the host has memory to spare",
                    );
                }
            }
        }
    }
}

fn unavailable(error: io::Error) -> Failure {
    let remedy = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "join the group that owns it, usually with `sudo usermod -aG kvm $USER`, and log in again"
        }
        _ => {
            "turn on virtualisation in the firmware (in a VM, nested virtualisation) and load \
             kvm_intel or kvm_amd; in a container, pass /dev/kvm in"
        }
    };
    Failure::new(format!(
        "cannot open /dev/kvm: {}; {remedy}",
        describe(error)
    ))
}
