//! `/proc/cpuinfo`, from what `cpuid` tells a task.

use core::arch::x86_64::{__cpuid, __cpuid_count};

use crate::prelude::*;
use crate::sched;

/// A leaf, which of EBX, ECX and EDX, and the names of bits in that.
type Row = (u32, usize, &'static [(u32, &'static str)]);

/// The features that programs choose their code by, as Linux names them.
#[rustfmt::skip]
const FEATURES: [Row; 6] = [
    (1, 2, &[(0, "fpu"), (4, "tsc"), (8, "cx8"), (15, "cmov"), (19, "clflush"), (23, "mmx"),
        (24, "fxsr"), (25, "sse"), (26, "sse2")]),
    (0x8000_0001, 2, &[(11, "syscall"), (20, "nx"), (27, "rdtscp"), (29, "lm")]),
    (1, 1, &[(0, "pni"), (1, "pclmulqdq"), (9, "ssse3"), (12, "fma"), (13, "cx16"), (19, "sse4_1"),
        (20, "sse4_2"), (22, "movbe"), (23, "popcnt"), (25, "aes"), (26, "xsave"), (28, "avx"),
        (29, "f16c"), (30, "rdrand"), (31, "hypervisor")]),
    (0x8000_0001, 1, &[(0, "lahf_lm"), (5, "abm"), (6, "sse4a")]),
    (7, 0, &[(3, "bmi1"), (5, "avx2"), (8, "bmi2"), (9, "erms"), (16, "avx512f"), (17, "avx512dq"),
        (18, "rdseed"), (19, "adx"), (28, "avx512cd"), (29, "sha_ni"), (30, "avx512bw"),
        (31, "avx512vl")]),
    (7, 1, &[(1, "avx512vbmi"), (8, "gfni"), (9, "vaes"), (10, "vpclmulqdq"), (11, "avx512_vnni")]),
];

fn text(words: &[u32]) -> String {
    let text = String::from_utf8_lossy(words.as_bytes());
    text.trim_matches([' ', '\0']).into()
}

fn features() -> Vec<&'static str> {
    let of_row = |(leaf, register, bits): Row| {
        let found = __cpuid_count(leaf, 0);
        let word = [found.ebx, found.ecx, found.edx][register];
        let set = bits.iter().filter(move |(bit, _)| word >> bit & 1 != 0);
        set.map(|(_, name)| *name)
    };
    FEATURES.into_iter().flat_map(of_row).collect()
}

pub(super) fn describe(_: super::Subject) -> String {
    let (first, signature) = (__cpuid(0), __cpuid(1).eax);
    let vendor = text(&[first.ebx, first.edx, first.ecx]);
    let parts = [2, 3, 4].map(|leaf| __cpuid(0x8000_0000 + leaf));
    let name = text(
        parts
            .map(|it| [it.eax, it.ebx, it.ecx, it.edx])
            .as_flattened(),
    );
    let family = (signature >> 8 & 0xf) + (signature >> 20 & 0xff);
    let (model, stepping) = (
        signature >> 4 & 0xf | signature >> 12 & 0xf0,
        signature & 0xf,
    );
    let (count, flags) = (sched::cpu_count(), features().join(" "));
    let describe = |cpu| {
        format!(
            "processor\t: {cpu}\nvendor_id\t: {vendor}\ncpu family\t: {family}\nmodel\t\t: {model}\n\
             model name\t: {name}\nstepping\t: {stepping}\nphysical id\t: 0\nsiblings\t: {count}\n\
             core id\t\t: {cpu}\ncpu cores\t: {count}\nflags\t\t: {flags}\n\n"
        )
    };
    (0..count).map(describe).collect()
}
