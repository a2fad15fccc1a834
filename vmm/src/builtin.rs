//! The files that `build.rs` puts inside the monitor.

use std::fs;
use std::path::Path;

use crate::failure::{Context, Result};

macro_rules! built {
    ($name:literal) => {
        include_bytes!(concat!(env!("OUT_DIR"), "/", $name))
    };
}

pub static KERNEL: &[u8] = built!("guest");
/// What only the benchmarks use.
pub static BARE_KERNEL: &[u8] = built!("bare");
pub static PROBE: &[u8] = built!("probe");

pub const DEMO: &str = "/usr/bin/demo";
pub const PLAYER: &str = "/usr/bin/player";
pub const CLIP: &str = "/usr/share/redline/clip.avi";

/// The programs and the clip: path, permissions and contents.
pub static FILES: &[(&str, u16, &[u8])] = &[
    (DEMO, 0o755, built!("demo")),
    (PLAYER, 0o755, built!("player")),
    ("/usr/bin/fork-bomb", 0o755, built!("fork-bomb")),
    ("/usr/bin/memory-bomb", 0o755, built!("memory-bomb")),
    ("/usr/bin/disk-hog", 0o755, built!("disk-hog")),
    (CLIP, 0o644, built!("clip.avi")),
];

/// Files that a root gets only if it lacks them.
pub static DEFAULTS: &[(&str, u16, &[u8])] = &[
    ("/etc/passwd", 0o644, b"root:x:0:0:root:/root:/bin/sh\nnobody:x:65534:65534:nobody:/nonexistent:/usr/sbin/nologin\n"),
    ("/etc/group", 0o644, b"root:x:0:\nnogroup:x:65534:\n"),
];

/// The `export` subcommand.
pub fn export(dir: &Path) -> Result<()> {
    const REMEDY: &str = "name a folder that you may write to";
    fs::create_dir_all(dir).cannot_so(format_args!("make {}", dir.display()), REMEDY)?;
    let table = redline_specs::DEFAULT_TABLE.as_bytes();
    for (name, bytes) in [("guest.elf", KERNEL), ("spec.tab", table)] {
        let path = dir.join(name);
        fs::write(&path, bytes).cannot_so(format_args!("write {}", path.display()), REMEDY)?;
    }
    Ok(())
}
