//! What goes wrong gives a short message with the cause and the remedy.

use std::fs;
use std::process::Command;

use redline_abi::layout::{BOOT_BLOCK, KERNEL, KERNEL_SPACE, PAGE_SIZE};
use redline_tests::{Finished, Guest, busybox, monitor, program, run};

#[track_caller]
pub fn assert_explains(finished: Finished, status: i32, cause_and_remedy: &[&str]) {
    let finished = finished.expect(status);
    let message = &finished.stderr;
    assert!(
        finished.stdout.is_empty() && message.lines().count() <= 5,
        "{finished}"
    );
    assert!(!message.contains("backtrace"), "{finished}");
    for words in cause_and_remedy {
        assert!(message.contains(words), "no {words:?} in {finished}");
    }
}

fn with_kvm_failing(errno: &str) -> Finished {
    let mut command = Command::new(program("deny-devices"));
    run(
        command.arg(errno).arg(monitor()).args(["--", "player"]),
        b"",
    )
}

#[test]
fn no_kvm() {
    assert_explains(
        with_kvm_failing("2"),
        125,
        &["/dev/kvm", "No such file", "virtualisation"],
    );
}

#[test]
fn no_permission_for_kvm() {
    assert_explains(
        with_kvm_failing("13"),
        125,
        &["/dev/kvm", "Permission denied", "group"],
    );
}

#[test]
fn a_kernel_that_is_not_ours() {
    let guest = Guest::default();
    let (text, cut) = (guest.scratch("text"), guest.scratch("cut"));
    fs::write(&text, "not a kernel").unwrap();
    fs::write(&cut, &exported_kernel()[..5000]).unwrap();
    for kernel in [text, cut, busybox(), guest.scratch("missing")] {
        let finished = Guest::default()
            .option("--kernel", &kernel)
            .run(&["player"]);
        assert_explains(finished, 125, &[kernel.to_str().unwrap(), "--kernel"]);
    }
}

#[test]
fn too_little_memory_to_boot() {
    let finished = Guest::default().memory("1M").run(&["player"]);
    assert_explains(finished, 125, &["too little memory", "at least"]);
}

#[test]
fn too_little_memory_for_the_program() {
    let guest = Guest::with_busybox().memory("16M").cpus(1);
    let finished = guest.shell("hoard=x; while :; do hoard=$hoard$hoard; done");
    assert_explains(finished, 137, &["out of memory", "--memory"]);
}

#[test]
fn a_missing_program() {
    assert_explains(
        Guest::default().run(&["no-such-program"]),
        127,
        &["no-such-program", "--add"],
    );
}

#[test]
fn a_file_that_is_no_program() {
    assert_explains(
        Guest::default().run(&["/etc/passwd"]),
        126,
        &["/etc/passwd"],
    );
}

#[test]
fn a_bad_table_is_refused_before_boot() {
    let guest = Guest::with_busybox().table("/a:Iact:40:30:-\n\nb:Iact:5:30:Q\n");
    let expected = [
        "spec.tab:1: C:",
        "spec.tab:3: pathname:",
        "spec.tab:3: flags:",
    ];
    assert_explains(guest.shell("echo booted"), 125, &expected);
}

#[test]
fn a_guest_panic() {
    // xor eax, eax; mov [config_size], rax: the kernel then finds its configuration malformed.
    let config_size = (KERNEL_SPACE.start + BOOT_BLOCK + 8).to_le_bytes();
    let code = [&[0x31, 0xc0, 0x48, 0xa3][..], &config_size].concat();
    assert_explains(
        boot_with_prologue(&code),
        125,
        &["panic", "malformed configuration", "report"],
    );
}

#[test]
fn a_guest_that_faults_beyond_repair() {
    // mov rax, [0], before there is any handler.
    let code = [0x48, 0x8b, 0x04, 0x25, 0, 0, 0, 0];
    assert_explains(boot_with_prologue(&code), 125, &["guest kernel", "report"]);
}

fn exported_kernel() -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    run(
        Command::new(monitor()).arg("export").arg(folder.path()),
        b"",
    )
    .expect(0);
    fs::read(folder.path().join("guest.elf")).unwrap()
}

/// Boots a copy of the kernel that has one more segment, with `code` to run before all else.
fn boot_with_prologue(code: &[u8]) -> Finished {
    // Offsets in the ELF header.
    const ENTRY: usize = 24;
    const SEGMENTS: usize = 32;
    const SEGMENT_COUNT: usize = 56;
    const SEGMENT_SIZE: usize = 56;
    const LOADED_AND_EXECUTABLE: u64 = 5 << 32 | 1;

    let mut elf = exported_kernel();
    let word = |at: usize| u64::from_le_bytes(elf[at..at + 8].try_into().unwrap());
    let (entry, segments) = (word(ENTRY), word(SEGMENTS) as usize);
    let segments = elf[segments..][..usize::from(elf[SEGMENT_COUNT]) * SEGMENT_SIZE].to_vec();

    let (address, size) = (KERNEL.end - PAGE_SIZE as u64, code.len() as u64 + 5);
    let mapped = KERNEL_SPACE.start + address;
    let jump = entry.wrapping_sub(mapped + size) as u32;
    let offset = elf.len().next_multiple_of(PAGE_SIZE);
    elf.resize(offset, 0);
    elf.extend([code, &[0xe9], &jump.to_le_bytes()].concat());
    elf.resize(offset + PAGE_SIZE, 0);

    let table = elf.len() as u64;
    let segment = [
        LOADED_AND_EXECUTABLE,
        offset as u64,
        mapped,
        address,
        size,
        size,
        1,
    ];
    elf.extend(
        segments
            .into_iter()
            .chain(segment.into_iter().flat_map(u64::to_le_bytes)),
    );
    elf[ENTRY..][..8].copy_from_slice(&mapped.to_le_bytes());
    elf[SEGMENTS..][..8].copy_from_slice(&table.to_le_bytes());
    elf[SEGMENT_COUNT] += 1;

    let guest = Guest::default();
    let path = guest.scratch("guest.elf");
    fs::write(&path, elf).unwrap();
    guest.option("--kernel", path).run(&["player"])
}

#[test]
fn a_program_without_its_dashes_or_its_dot() {
    let guest = Guest::default();
    let script = guest.scratch("my-job");
    fs::write(&script, "").unwrap();
    for (words, status, remedy) in [
        (&["./my-job"][..], 125, "put -- before it"),
        (&["--host", "./my-job"], 125, "put -- before it"),
        (&["--", "my-job"], 127, "write ./my-job"),
    ] {
        let mut command = Command::new(monitor());
        let refused = run(
            command.args(words).current_dir(script.parent().unwrap()),
            b"",
        )
        .expect(status);
        assert!(refused.stderr.contains(remedy), "{refused}");
    }
}
