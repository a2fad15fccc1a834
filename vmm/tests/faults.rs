//! The monitor with kernels that misbehave: the real one, with other code at its entry point.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use object::LittleEndian as LE;
use object::elf::FileHeader64;
use object::read::elf::{FileHeader, ProgramHeader};
use redline_abi::SIGNATURE;
use redline_abi::layout::{DOORBELL, Doorbell, KERNEL_SPACE, PANIC_TEXT};
use tempfile::TempDir;

const UD2: [u8; 2] = [0x0f, 0x0b];
/// `hlt`, for ever.
const HALT: [u8; 3] = [0xf4, 0xeb, 0xfd];

/// `mov rax, ADDRESS; mov dword [rax], WORD`
fn store(address: u64, word: [u8; 4]) -> Vec<u8> {
    let address = (KERNEL_SPACE.start + address).to_le_bytes();
    [&[0x48, 0xb8][..], &address, &[0xc7, 0x00], &word].concat()
}

fn ring(bell: Doorbell) -> Vec<u8> {
    store(DOORBELL, (bell as u32).to_le_bytes())
}

struct Trial {
    dir: TempDir,
    kernel: Vec<u8>,
}

impl Trial {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        assert!(
            monitor()
                .arg("export")
                .arg(dir.path())
                .status()
                .unwrap()
                .success()
        );
        let kernel = fs::read(dir.path().join("guest.elf")).unwrap();
        Self { dir, kernel }
    }

    fn starting_with(code: &[u8]) -> Self {
        let mut trial = Self::new();
        let header = FileHeader64::<LE>::parse(&*trial.kernel).unwrap();
        let segments = header.program_headers(LE, &*trial.kernel).unwrap();
        let entry = segments.iter().find_map(|segment| {
            let within = header.e_entry(LE).checked_sub(segment.p_vaddr(LE))?;
            (within < segment.p_filesz(LE)).then(|| segment.p_offset(LE) + within)
        });
        trial.kernel[entry.unwrap() as usize..][..code.len()].copy_from_slice(code);
        trial
    }

    /// Checks the status, and that the monitor says just one line, which holds `cause`.
    fn expect(&self, options: &[&str], status: i32, cause: &str) {
        fs::write(self.dir.path().join("guest.elf"), &self.kernel).unwrap();
        let output = monitor()
            .current_dir(&self.dir)
            .args(["--kernel", "guest.elf"])
            .args(options)
            .args(["--", "player"])
            .output()
            .unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(status), "{said}");
        assert!(said.contains(cause) && said.lines().count() == 1, "{said}");
        assert_eq!(output.stdout, b"");
    }
}

fn monitor() -> Command {
    let built = || env!("CARGO_BIN_EXE_redline-vmm").into();
    let path = std::env::var_os("REDLINE_VMM").map_or_else(built, PathBuf::from);
    let mut command = Command::new(path);
    command.env("RUST_BACKTRACE", "1");
    command
}

#[test]
fn a_kernel_of_another_version_is_refused() {
    let mut trial = Trial::new();
    while let Some(at) = trial.kernel.windows(16).position(|text| text == SIGNATURE) {
        trial.kernel[at + 15] = b'x';
    }
    trial.expect(&[], 125, "another version of Redline");
}

#[test]
fn a_truncated_kernel_is_refused_and_leaves_no_report() {
    let mut trial = Trial::new();
    trial.kernel.truncate(trial.kernel.len() / 2);
    trial.expect(&["--report", "report"], 125, "not a Redline kernel");
    assert!(!trial.dir.path().join("report").exists());
}

#[test]
fn an_output_that_cannot_be_written_is_refused_before_boot() {
    let trial = Trial::starting_with(&HALT);
    for option in ["--report", "--screenshot"] {
        trial.expect(&[option, "missing/file"], 125, "cannot write missing/file");
    }
}

#[test]
#[ignore = "needs KVM"]
fn a_panic_shows_its_text_without_control_characters() {
    let code = [store(PANIC_TEXT, *b"a\x1b\nb"), ring(Doorbell::Panic)].concat();
    Trial::starting_with(&code).expect(&[], 125, "panicked: a\u{fffd} b;");
}

#[test]
#[ignore = "needs KVM"]
fn a_crash_names_its_place() {
    Trial::starting_with(&UD2).expect(&[], 125, " at RIP 0x");
}

#[test]
#[ignore = "needs KVM"]
fn a_stray_write_is_a_fault() {
    let code = store(DOORBELL + 0x10_0000, [0; 4]);
    Trial::starting_with(&code).expect(&[], 125, "unused address 0xd0100000");
}

#[test]
#[ignore = "needs KVM"]
fn powering_off_without_an_outcome_is_a_fault() {
    Trial::starting_with(&ring(Doorbell::PowerOff)).expect(&[], 125, "without saying why");
}

#[test]
#[ignore = "needs KVM"]
fn a_hung_kernel_is_stopped_and_still_gets_a_report() {
    let trial = Trial::starting_with(&HALT);
    trial.expect(&["--timeout", "1ms", "--report", "report"], 124, "by force");
    let report = fs::read(trial.dir.path().join("report")).unwrap();
    let report: serde_json::Value = serde_json::from_slice(&report).unwrap();
    assert_eq!(report["ended_by"], "timeout");
    assert_eq!(report["complete"], false);
}
