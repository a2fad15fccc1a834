//! Links the kernel image as a freestanding program.

fn main() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/link.ld");
    println!("cargo::rerun-if-changed=link.ld");
    for argument in [
        "-nostartfiles",
        "-nostdlib",
        "-static",
        // The code is position-independent only so that it can lie above 2 GiB.
        "-Wl,--no-pie",
        "-Wl,-z,norelro",
        "-Wl,--build-id=none",
        "-T",
        script,
    ] {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
}
