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
    if let Some(lack) = lack() {
        return println!("cargo::error={lack}");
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

/// What this machine lacks for the build, if anything.
fn lack() -> Option<String> {
    let target = env::var("TARGET").expect("cargo sets TARGET");
    if target != TARGET {
        return Some(format!(
            "Redline builds only for {TARGET}, not for {target}; on a musl system, build and run \
             it in a container that has glibc"
        ));
    }
    // A compiler that does not find the file prints its bare name.
    let linker = env::var_os("RUSTC_LINKER").unwrap_or("cc".into());
    let found = Command::new(linker).arg("-print-file-name=libc.a").output();
    (found.ok()?.stdout.trim_ascii() == b"libc.a").then(|| {
        "the guest's programs need glibc's static library; install glibc-static (Fedora, RHEL), \
         glibc-devel-static (openSUSE) or libc6-dev (Debian, Ubuntu)"
            .into()
    })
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
