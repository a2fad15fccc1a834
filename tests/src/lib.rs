//! What the end-to-end tests share: running the monitor, and reading what it writes. Anything
//! unexpected is a panic with an explanation.

mod dialogue;
mod fixture;
mod guest;
mod image;
mod network;
mod oracle;
mod process;
pub mod report;
mod sandbox;

use std::env;
use std::path::PathBuf;
use std::time::Duration;

pub use crate::dialogue::Dialogue;
pub use crate::fixture::Fixture;
pub use crate::guest::Guest;
pub use crate::image::{Image, PAINTED};
pub use crate::network::{Actor, FAR_V4, FAR_V6, in_own_network};
pub use crate::oracle::{compare, compare_in};
pub use crate::process::{Finished, Running, run, wait_until};
pub use crate::sandbox::{Faulty, assert_confined};

/// The built-in clip's path in the guest.
pub const CLIP: &str = "/usr/share/redline/clip.avi";

/// The `redline-vmm` under test.
pub fn monitor() -> PathBuf {
    located("REDLINE_VMM", "the redline-vmm executable")
}

/// One of the programs in `tests/programs`, as `tests/run.sh` builds them.
pub fn program(name: &str) -> PathBuf {
    let folder = located(
        "REDLINE_TEST_PROGRAMS",
        "the folder with the static test programs",
    );
    let path = folder.join(name);
    assert!(
        path.is_file(),
        "{} is missing; tests/run.sh builds it",
        path.display()
    );
    path
}

fn located(variable: &str, what: &str) -> PathBuf {
    let Some(path) = env::var_os(variable).map(PathBuf::from) else {
        panic!("set {variable} to {what}, or use tests/run.sh")
    };
    path.canonicalize()
        .unwrap_or_else(|error| panic!("{variable}={}: {error}", path.display()))
}

/// The host's busybox, which must be the static one.
pub fn busybox() -> PathBuf {
    let search_path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&search_path).chain(["/bin".into()]);
    let found = folders
        .map(|folder| folder.join("busybox"))
        .find(|path| path.is_file());
    found
        .expect("busybox is missing; install busybox-static")
        .canonicalize()
        .unwrap()
}

/// How long anything may take before it counts as hung.
pub fn patience() -> Duration {
    Duration::from_secs(if is_emulated() { 240 } else { 90 })
}

/// Whether the tests run on QEMU's slow CPU.
pub fn is_emulated() -> bool {
    env::var_os("REDLINE_EMULATED").is_some_and(|value| value == "1")
}

/// Whether guests get `--unikernel`, unless their test says otherwise.
pub fn is_unikernel() -> bool {
    env::var_os("REDLINE_UNIKERNEL").is_some_and(|value| value == "1")
}
