//! Everything at once on two CPUs, with more memory in use than there is.

use std::env;
use std::process::Command;
use std::time::Duration;

use redline_tests::{Guest, is_emulated, run};

/// What may be in use after the last round, in KiB, beyond what was half-way through.
const SLACK: u64 = 1024;

/// Every program here fails if it finds a wrong byte. Each round ends with the KiB that are in use
/// outside the page cache.
const ROUND: &str = r#"
    player --duration $length /usr/share/redline/clip.avi > /dev/null & jobs=$!
    memory-bomb --tasks 3 --size $size --duration $length > /dev/null & jobs="$jobs $!"
    fork-bomb --tasks 30 --duration 1 > /dev/null & jobs="$jobs $!"
    /usr/bin/fio --name=job --ioengine=psync --rw=randwrite --size=8m --fsync=256 --verify=crc32c > /dev/null & jobs="$jobs $!"
    /usr/bin/stress-ng --verify --timeout $length --cpu 1 --fork 1 --vm 1 --vm-bytes 16M --hdd 1 --hdd-bytes 16M \
        --pipe 1 --futex 1 --mmap 1 --mmap-bytes 16M 2> log & jobs="$jobs $!"
    for job in $jobs; do wait $job || { echo "job $job of $jobs: status $?" | cat - log >&2; exit 1; }; done
    if grep fail log >&2; then exit 1; fi
    awk '/^(AnonPages|Slab|PageTables|SwapTotal):/ { used += $2 } /^SwapFree:/ { used -= $2 } END { print used }' /proc/meminfo
"#;

/// It runs for `$REDLINE_STRESS` seconds, or else one short round.
#[test]
fn a_mixed_load_ends_with_no_hang_wrong_byte_or_leak() {
    let seconds: u64 = env::var("REDLINE_STRESS").map_or(0, |text| text.parse().unwrap());
    let guest = Guest::with_busybox()
        .option("--add", "/usr/bin/fio")
        .option("--add", "/usr/bin/stress-ng")
        .cpus(2)
        .memory("256M")
        .limit(Duration::from_secs(2 * seconds) + redline_tests::patience());
    let image = guest.scratch("root.img");
    let guest = guest.option("--disk", &image).option("--workdir", "/tmp");
    // stress-ng fails if its time is up before a stressor has begun.
    let length = if seconds > 0 || is_emulated() { 10 } else { 4 };
    let size = if seconds > 0 { 100 } else { 10 };
    let script = format!(
        "set -e; length={length} size={size}
         while :; do {ROUND} [ $(cut -d. -f1 /proc/uptime) -lt {seconds} ] || break; done"
    );
    let finished = guest.shell(&script).expect(0);
    run(Command::new("e2fsck").arg("-fn").arg(image), b"").expect(0);
    let text = finished.text();
    let used: Vec<u64> = text.lines().map(|line| line.parse().unwrap()).collect();
    println!("KiB in use after each round: {used:?}");
    assert!(used[used.len() - 1] <= used[used.len() / 2] + SLACK);
}
