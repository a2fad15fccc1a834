//! The CPU that the guest sees: what KVM supports, less the state that the kernel does not switch.

use std::arch::x86_64::__cpuid_count;
use std::ops::RangeInclusive;

use kvm_bindings::{CpuId, kvm_cpuid_entry2};

use super::topology::Position;
use crate::failure::{Result, fail};

const FEATURES: u32 = 1;
const MORE_FEATURES: u32 = 7;
const XSAVE_STATE: u32 = 0xd;
const KVM_FEATURES: u32 = 0x4000_0001;
const EXTENDED_FEATURES: u32 = 0x8000_0001;
const NAME: RangeInclusive<u32> = 0x8000_0002..=0x8000_0004;
const ADDRESS_SIZES: u32 = 0x8000_0008;

// FEATURES, ECX.
const X2APIC: u32 = 1 << 21;
const TSC_DEADLINE: u32 = 1 << 24;
const XSAVE: u32 = 1 << 26;
const HYPERVISOR: u32 = 1 << 31;
// MORE_FEATURES 0, EBX.
const FSGSBASE: u32 = 1 << 0;
const MPX: u32 = 1 << 14;
// MORE_FEATURES 0, ECX.
const PROTECTION_KEYS: u32 = 1 << 3 | 1 << 4;
const CET_SHADOW_STACK: u32 = 1 << 7;
const LA57: u32 = 1 << 16;
// MORE_FEATURES 0, EDX.
const CET_BRANCH_TRACKING: u32 = 1 << 20;
const AMX: u32 = 1 << 22 | 1 << 24 | 1 << 25;
// MORE_FEATURES 1, EAX and then EDX.
const AMX_FP16: u32 = 1 << 21;
const AMX_COMPLEX: u32 = 1 << 8;
const APX: u32 = 1 << 21;
// KVM_FEATURES, EAX.
const STEAL_TIME: u32 = 1 << 5;

/// Instructions that need nothing from a kernel or a hypervisor but the vector state: for each leaf, their
/// bits in EBX, ECX and EDX. They are SSE3 to AVX-512, and those for bits, strings, ciphers and random numbers.
const PLAIN_INSTRUCTIONS: [(u32, [u32; 3]); 3] = [
    (FEATURES, [0, 0x72d8_3203, 0]),
    (MORE_FEATURES, [0xf02f_0328, 0x5f42, 0x10]),
    (EXTENDED_FEATURES, [0, 0x161, 0]),
];

/// The XCR0 bits of x87, SSE, AVX and the three parts of AVX-512.
const VECTOR_STATE: u32 = 0b1110_0111;

pub struct CpuModel {
    cpuid: CpuId,
    pub xcr0: u64,
    pub has_steal_time: bool,
    /// The first physical address that is out of reach.
    pub address_space: u64,
}

impl CpuModel {
    pub fn new(mut cpuid: CpuId) -> Result<Self> {
        let leaf = |function| {
            let mut entries = cpuid.as_slice().iter().copied();
            let found = entries.find(|entry| (entry.function, entry.index) == (function, 0));
            found.unwrap_or_default()
        };
        // PVM leaves these two out of its list although they work, so ask the CPU itself.
        for (name, present) in [
            ("XSAVE", __cpuid_count(FEATURES, 0).ecx & XSAVE),
            ("FSGSBASE", __cpuid_count(MORE_FEATURES, 0).ebx & FSGSBASE),
        ] {
            if present == 0 {
                fail!(
                    "the guest needs {name}, which this CPU does not offer; if this host is itself \
                     a VM, give it its own host's CPU model"
                );
            }
        }
        let xcr0 = (leaf(XSAVE_STATE).eax & VECTOR_STATE).into();
        let has_steal_time = leaf(KVM_FEATURES).eax & STEAL_TIME != 0;
        let address_space = 1 << (leaf(ADDRESS_SIZES).eax & 0xff).clamp(36, 52);
        if leaf(FEATURES).ecx & XSAVE == 0 {
            cpuid
                .as_mut_slice()
                .iter_mut()
                .for_each(add_plain_instructions);
        }
        cpuid.as_mut_slice().iter_mut().for_each(adjust);
        Ok(Self {
            cpuid,
            xcr0,
            has_steal_time,
            address_space,
        })
    }

    /// The table for one vCPU.
    pub fn cpuid(&self, position: Position) -> CpuId {
        let mut cpuid = self.cpuid.clone();
        position.describe(&mut cpuid);
        cpuid
    }
}

/// A list that lacks XSAVE lacks these too. On some such hosts programs are shown that list, and would keep
/// to SSE2 or refuse to start.
fn add_plain_instructions(entry: &mut kvm_cpuid_entry2) {
    let found = PLAIN_INSTRUCTIONS
        .iter()
        .find(|(leaf, _)| (*leaf, 0) == (entry.function, entry.index));
    if let Some(&(leaf, [ebx, ecx, edx])) = found {
        let own = __cpuid_count(leaf, 0);
        entry.ebx |= own.ebx & ebx;
        entry.ecx |= own.ecx & ecx;
        entry.edx |= own.edx & edx;
    }
}

fn adjust(entry: &mut kvm_cpuid_entry2) {
    match (entry.function, entry.index) {
        (FEATURES, _) => entry.ecx |= X2APIC | TSC_DEADLINE | XSAVE | HYPERVISOR,
        (MORE_FEATURES, 0) => {
            entry.ebx = entry.ebx & !MPX | FSGSBASE;
            entry.ecx &= !(PROTECTION_KEYS | CET_SHADOW_STACK | LA57);
            entry.edx &= !(CET_BRANCH_TRACKING | AMX);
        }
        (MORE_FEATURES, 1) => {
            entry.eax &= !AMX_FP16;
            entry.edx &= !(AMX_COMPLEX | APX);
        }
        (XSAVE_STATE, 0) => (entry.eax, entry.edx) = (entry.eax & VECTOR_STATE, 0),
        // Supervisor state.
        (XSAVE_STATE, 1) => (entry.ecx, entry.edx) = (0, 0),
        // KVM leaves these empty.
        (function, _) if NAME.contains(&function) => {
            let own = __cpuid_count(function, 0);
            (entry.eax, entry.ebx, entry.ecx, entry.edx) = (own.eax, own.ebx, own.ecx, own.edx);
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_list_from_kvm_hides_no_vector_instructions() {
        const SSE4_2_AND_AVX: u32 = 1 << 20 | 1 << 28;
        let shown = |ecx| {
            let entry = kvm_cpuid_entry2 {
                function: FEATURES,
                ecx,
                ..Default::default()
            };
            let model = CpuModel::new(CpuId::from_entries(&[entry]).unwrap()).unwrap();
            model.cpuid.as_slice()[0].ecx & SSE4_2_AND_AVX
        };
        assert_eq!(shown(0), __cpuid_count(FEATURES, 0).ecx & SSE4_2_AND_AVX);
        assert_eq!(shown(XSAVE), 0);
    }
}
