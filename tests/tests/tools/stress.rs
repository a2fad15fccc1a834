//! Everything at once on two CPUs, with more memory in use than there is.

use std::env;
use std::time::Duration;

use redline_tests::{Guest, is_emulated};

use crate::e2fsprogs::assert_clean;

/// What may be in use after the last round beyond what was half-way through, in KiB: of pages, and
/// of the kernel's heap.
const LONG_SLACK: [(&str, u64); 2] = [("pages", 1024), ("heap", 1024)];
/// Short rounds use no swap, so their pages come out the same. But the heap never shrinks, and one
/// round is too few to have seen its peak.
const SHORT_SLACK: [(&str, u64); 2] = [("pages", 256), ("heap", 4096)];
/// The first round warms the caches, so only a later one can show a leak.
const LEAST_ROUNDS: usize = 2;

/// Every program here fails if it finds a wrong byte. The loop of pipelines goes by count, so that
/// a page lost for each process or pipe exceeds the slack on however slow a host. Each round ends
/// with the KiB that are in use outside the page cache, as pages and as heap.
const ROUND: &str = r#"
    player --duration $length /usr/share/redline/clip.avi > /dev/null & jobs=$!
    memory-bomb --tasks 3 --size $size --duration $length > /dev/null & jobs="$jobs $!"
    fork-bomb --tasks 30 --duration 1 > /dev/null & jobs="$jobs $!"
    for turn in $(seq 100); do echo $turn | cat > turn; done & jobs="$jobs $!"
    /usr/bin/fio --name=job --ioengine=psync --rw=randwrite --size=8m --fsync=256 --verify=crc32c > /dev/null & jobs="$jobs $!"
    /usr/bin/stress-ng --verify --timeout $length --cpu 1 --fork 1 --vm 1 --vm-bytes 16M --hdd 1 --hdd-bytes 16M \
        --pipe 1 --futex 1 --mmap 1 --mmap-bytes 16M 2> log & jobs="$jobs $!"
    for job in $jobs; do wait $job || { echo "job $job of $jobs: status $?" | cat - log >&2; exit 1; }; done
    if grep fail log >&2; then exit 1; fi
    awk '/^(AnonPages|PageTables|SwapTotal):/ { pages += $2 } /^SwapFree:/ { pages -= $2 }
         /^Slab:/ { heap = $2 } END { print pages, heap }' /proc/meminfo
"#;

/// It runs for `$REDLINE_STRESS` seconds, or else two short rounds.
#[test]
fn a_mixed_load_ends_with_no_hang_wrong_byte_or_leak() {
    let seconds: u64 = env::var("REDLINE_STRESS").map_or(0, |text| text.parse().unwrap());
    let guest = Guest::with_busybox()
        .option("--add", "/usr/bin/fio")
        .option("--add", "/usr/bin/stress-ng")
        .cpus(2)
        .memory("256M")
        .limit(Duration::from_secs(2 * seconds) + 2 * redline_tests::patience());
    let image = guest.scratch("root.img");
    let guest = guest.option("--disk", &image).option("--workdir", "/tmp");
    // stress-ng fails if its time is up before a stressor has begun.
    let length = if seconds > 0 || is_emulated() { 10 } else { 4 };
    let size = if seconds > 0 { 100 } else { 10 };
    let script = format!(
        "set -e; length={length} size={size}
         while [ $((rounds += 1)) -le {LEAST_ROUNDS} ] || [ $(cut -d. -f1 /proc/uptime) -lt {seconds} ]
         do {ROUND} done"
    );
    let finished = guest.shell(&script).expect(0);
    assert_clean(&image);
    let text = finished.text();
    let slacks = if seconds > 0 { LONG_SLACK } else { SHORT_SLACK };
    for (column, (kind, slack)) in slacks.into_iter().enumerate() {
        let parse = |line: &str| line.split(' ').nth(column).unwrap().parse().unwrap();
        let used: Vec<u64> = text.lines().map(parse).collect();
        println!("KiB of {kind} in use after each round: {used:?}");
        assert!(used.len() >= LEAST_ROUNDS && !used.contains(&0));
        let (half_way, last) = (used[used.len() / 2 - 1], used[used.len() - 1]);
        assert!(last <= half_way + slack, "a leak of {kind}: {used:?}");
    }
}
