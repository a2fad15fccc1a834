//! Ten minutes of everything at once on two CPUs, with more memory in use than there is.

use std::process::Command;
use std::time::Duration;

use redline_tests::run;

use super::{Judged, guest_with};

const SECONDS: u64 = 600;
/// What may be in use after the last round, in KiB, beyond what was half-way through.
const SLACK: u64 = 1024;

/// Every program here fails if it finds a wrong byte. Each round ends with the KiB that are in use
/// outside the page cache.
const ROUND: &str = r#"
    player --duration 10 /usr/share/redline/clip.avi > /dev/null & jobs=$!
    memory-bomb --tasks 3 --size 100 --duration 10 > /dev/null & jobs="$jobs $!"
    fork-bomb --tasks 30 --duration 2 > /dev/null & jobs="$jobs $!"
    /usr/bin/fio --name=job --ioengine=psync --rw=randwrite --size=8m --fsync=256 --verify=crc32c > /dev/null & jobs="$jobs $!"
    /usr/bin/stress-ng --verify --timeout 10 --cpu 1 --fork 1 --vm 1 --vm-bytes 16M --hdd 1 --hdd-bytes 16M \
        --pipe 1 --futex 1 --mmap 1 --mmap-bytes 16M 2> log & jobs="$jobs $!"
    for job in $jobs; do wait $job; done
    if grep fail log >&2; then exit 1; fi
    awk '/^(AnonPages|Slab|PageTables|SwapTotal):/ { used += $2 } /^SwapFree:/ { used -= $2 } END { print used }' /proc/meminfo
"#;

pub fn mixed() -> Judged {
    let guest = guest_with("/usr/bin/fio /usr/bin/stress-ng")
        .cpus(2)
        .memory("256M")
        .limit(Duration::from_secs(2 * SECONDS));
    let image = guest.scratch("root.img");
    let guest = guest.option("--disk", &image).option("--workdir", "/tmp");
    let script =
        format!("set -e; while [ $(cut -d. -f1 /proc/uptime) -lt {SECONDS} ]; do {ROUND} done");
    let finished = guest.shell(&script).expect(0);
    run(Command::new("e2fsck").arg("-fn").arg(image), b"").expect(0);
    let used: Vec<u64> = finished
        .text()
        .lines()
        .map(|line| line.parse().unwrap())
        .collect();
    let (middle, last) = (used[used.len() / 2], used[used.len() - 1]);
    let result = format!(
        "{} rounds in {SECONDS} s with no hang or wrong byte, and a clean image; {middle} KiB in use half-way, {last} KiB at the end",
        used.len()
    );
    (result, last <= middle + SLACK)
}
