//! The topology that CPUID shows: one package, with a core of one thread for each vCPU.

use kvm_bindings::{CpuId, KVM_CPUID_FLAG_SIGNIFCANT_INDEX, kvm_cpuid_entry2};

const FEATURES: u32 = 1;
const CACHES: u32 = 4;
const LEVELS: [u32; 2] = [0xb, 0x1f];
const AMD_SIZES: u32 = 0x8000_0008;
const AMD_CACHES: u32 = 0x8000_001d;
const AMD_IDS: u32 = 0x8000_001e;
/// In FEATURES, EDX: the count of CPUs in EBX is valid.
const HTT: u32 = 1 << 28;

/// One vCPU among all. Its index is its APIC ID.
#[derive(Clone, Copy)]
pub struct Position {
    pub index: u8,
    pub cpus: u8,
}

impl Position {
    /// Replaces what `cpuid` says of the host's topology.
    pub fn describe(self, cpuid: &mut CpuId) {
        let (id, cpus) = (u32::from(self.index), u32::from(self.cpus));
        let id_bits = cpus.next_power_of_two().ilog2();
        for entry in cpuid.as_mut_slice() {
            match entry.function {
                FEATURES => {
                    entry.ebx = entry.ebx & 0xffff | cpus << 16 | id << 24;
                    entry.edx |= HTT;
                }
                CACHES | AMD_CACHES if entry.eax != 0 => {
                    let level = entry.eax >> 5 & 7;
                    let sharers = if level >= 3 { cpus - 1 } else { 0 };
                    let cores = if entry.function == CACHES {
                        cpus - 1
                    } else {
                        0
                    };
                    entry.eax = entry.eax & 0x3fff | sharers << 14 | cores << 26;
                }
                // Intel reserves this register.
                AMD_SIZES if entry.ecx != 0 => entry.ecx = (cpus - 1) | id_bits << 12,
                AMD_IDS => (entry.eax, entry.ebx, entry.ecx) = (id, id, 0),
                _ => {}
            }
        }
        cpuid.retain(|entry| !LEVELS.contains(&entry.function));
        // Threads, cores and the end: the type, the bits of an ID within it, and the count.
        let levels = [(1, 0, 1), (2, id_bits, cpus), (0, 0, 0)];
        for function in LEVELS {
            for (index, (kind, eax, ebx)) in (0..).zip(levels) {
                let level = kvm_cpuid_entry2 {
                    function,
                    index,
                    flags: KVM_CPUID_FLAG_SIGNIFCANT_INDEX,
                    eax,
                    ebx,
                    ecx: kind << 8 | index,
                    edx: id,
                    ..Default::default()
                };
                cpuid.push(level).expect("KVM's own table leaves room");
            }
        }
    }
}
