//! Builds the guest kernel, the guest programs and the clip, which the monitor embeds.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// Naming the target keeps the guest's flags away from build scripts and macros.
const TARGET: &str = "x86_64-unknown-linux-gnu";

fn main() {
    for input in [
        "Cargo.toml",
        "Cargo.lock",
        "guest-kernel",
        "images",
        "bench/probe",
    ] {
        println!("cargo::rerun-if-changed=../{input}");
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    // OUT_DIR is TARGET/PROFILE/build/PACKAGE/out. All profiles share one build of the guest.
    let target_dir = out.ancestors().nth(4).unwrap_or(&out).join("embedded");

    cargo_build(
        &target_dir,
        "-p redline-kernel --features image --bins",
        "-C relocation-model=pie",
    );
    cargo_build(
        &target_dir,
        "-p redline-images -p redline-probe --bins",
        "-C target-feature=+crt-static -C strip=symbols",
    );
    for name in [
        "guest",
        "bare",
        "probe",
        "demo",
        "player",
        "fork-bomb",
        "memory-bomb",
        "disk-hog",
    ] {
        let built = target_dir.join(TARGET).join("guest").join(name);
        fs::copy(built, out.join(name)).expect("cargo built this file");
    }
    fs::write(out.join("clip.avi"), redline_images::clip::generate()).expect("OUT_DIR is writable");
}

fn cargo_build(target_dir: &Path, arguments: &str, rustflags: &str) {
    let status = Command::new(env::var_os("CARGO").expect("cargo sets CARGO"))
        .args([
            "build",
            "--locked",
            "--profile",
            "guest",
            "--target",
            TARGET,
        ])
        .args(arguments.split(' '))
        .arg("--target-dir")
        .arg(target_dir)
        .env("RUSTFLAGS", rustflags)
        // These belong to the outer build, which may be clippy's.
        .env_remove("CARGO_ENCODED_RUSTFLAGS")
        .env_remove("CARGO_BUILD_BUILD_DIR")
        .env_remove("RUSTC_WRAPPER")
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()
        .expect("cargo can be run");
    assert!(status.success(), "`cargo build {arguments}` failed");
}
