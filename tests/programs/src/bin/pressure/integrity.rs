//! No page is ever wrong, whatever happens to it on its way through swap.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::thread::sleep;
use std::time::Duration;

use libc::*;
use redline_test_programs::{PAGE, now, sys};

use crate::region::{READ_WRITE, Region};
use crate::system::{self, Child, major_faults, meminfo, total_pages};

const PAGES: usize = 200;
const FILE: &str = "/tmp/pages";

/// The caller must be interactive, so that its own pages stay where they are.
pub fn run(name: &str) {
    let case = match name {
        "fork" => fork,
        "layout" => layout,
        "shared" => shared,
        "files" => files,
        "direct" => direct,
        "random" => random,
        _ => panic!("{name} is not a case"),
    };
    // The kernel's heap never shrinks, so it counts with what is free.
    let spare = || {
        let names = ["MemFree", "Cached", "Slab"];
        (meminfo(&["SwapFree"]), meminfo(&names))
    };
    // Just after boot the kernel can hold a few pages for a moment, and these would hide a leak.
    spare();
    sleep(Duration::from_millis(100));
    // The first use of the vDSO can take page tables, so it comes before the count.
    now();
    let before = spare();
    Child::spawn(case).join();
    // Writes to swap may still be under way.
    let deadline = now() + Duration::from_secs(20);
    let is_back = |(swap, memory)| swap == before.0 && memory >= before.1;
    while !is_back(spare()) {
        assert!(
            now() < deadline,
            "{:?} KiB of swap and memory, from {before:?}",
            spare()
        );
        sleep(Duration::from_millis(20));
    }
}

fn squeeze() {
    system::squeeze(Duration::ZERO);
}

/// Makes sure that `body` did have to wait for the disk.
#[track_caller]
fn paging<T>(body: impl FnOnce() -> T) {
    let before = major_faults();
    body();
    assert!(major_faults() > before, "nothing had left memory");
}

fn filled() -> Region {
    Region::private(PAGES).fill(1)
}

/// One region is forked in swap, and the other goes there while it is shared.
fn fork() {
    let swapped = filled();
    squeeze();
    let regions = [swapped, filled()];
    let diverge = |seed| {
        for [written, kept] in regions.map(Region::halves) {
            written.expect(1).fill(seed).expect(seed);
            kept.expect(1);
        }
    };
    Child::spawn(|| {
        squeeze();
        paging(|| diverge(2));
    })
    .join();
    let child = Child::spawn(|| diverge(3));
    diverge(4);
    child.join();
}

fn layout() {
    let [
        moved,
        shrunk,
        hidden,
        read_only,
        discarded,
        replaced,
        unmapped,
    ] = [(); 7].map(|()| filled());
    hidden.protect(PROT_NONE);
    squeeze();
    let [old, added] = moved.relocate(2 * PAGES).halves();
    paging(|| old.expect(1));
    added.expect(0);
    paging(|| shrunk.relocate(PAGES / 2).expect(1));
    paging(|| hidden.protect(READ_WRITE).expect(1).fill(2).expect(2));
    paging(|| read_only.protect(PROT_READ).expect(1));
    assert!(sys!(SYS_getrandom, read_only.address, 8, 0).is_err());
    read_only.protect(READ_WRITE).fill(2).expect(2);
    discarded.discard().expect(0);
    replaced.replace().expect(0);
    let [gone, kept] = unmapped.halves();
    gone.unmap();
    paging(|| kept.expect(1));
}

fn shared() {
    let region = Region::shared(PAGES);
    let [first, second] = region.halves();
    first.fill(1);
    Child::spawn(|| {
        second.expect(0).fill(1);
        squeeze();
        paging(|| first.expect(1).fill(2));
    })
    .join();
    first.expect(2);
    paging(|| second.expect(1));
    // More than all of memory.
    let large = Region::shared(total_pages()).fill(3);
    paging(|| large.expect(3));
}

fn new_file(flags: i32) -> File {
    let mut options = File::options();
    let file = options
        .read(true)
        .write(true)
        .create_new(true)
        .custom_flags(flags)
        .open(FILE);
    fs::remove_file(FILE).unwrap();
    file.unwrap()
}

fn transfer(call: c_long, file: &File, region: Region) -> Region {
    let moved = sys!(call, file.as_raw_fd(), region.address, region.bytes(), 0);
    assert_eq!(moved, Ok(region.bytes()));
    region
}

fn files() {
    let file = new_file(0);
    file.set_len((PAGES * PAGE) as u64).unwrap();
    let shared = Region::of_file(&file, READ_WRITE, MAP_SHARED)
        .expect(0)
        .fill(1);
    let [copied, borrowed] = Region::of_file(&file, READ_WRITE, MAP_PRIVATE).halves();
    copied.expect(1).fill(2);
    borrowed.expect(1);
    file.sync_all().unwrap();
    squeeze();
    paging(|| shared.expect(1));
    paging(|| copied.expect(2));
    borrowed.expect(1);
    // This time reclaim finds the pages dirty.
    shared.fill(3);
    squeeze();
    transfer(SYS_pread64, &file, Region::private(PAGES)).expect(3);
    shared.expect(3);
    copied.expect(2);
}

fn direct() {
    let file = new_file(O_DIRECT);
    let (source, target, inherited) = (Region::private(PAGES).fill(2), filled(), filled());
    squeeze();
    paging(|| transfer(SYS_pwrite64, &file, source));
    paging(|| transfer(SYS_pread64, &file, target).expect(2));
    Child::spawn(|| _ = transfer(SYS_pread64, &file, inherited).expect(2)).join();
    inherited.expect(1);
    // The buffer is as large as memory, so it cannot all be pinned at once.
    let large = Region::private(total_pages()).fill(3);
    transfer(SYS_pwrite64, &file, large).discard();
    transfer(SYS_pread64, &file, large).expect(3);
}

/// Three processes that together overflow memory change their pages at random.
fn random() {
    let pages = total_pages() / 2;
    let region = Region::private(pages).fill(1);
    let wander = |mut state: u64| {
        let mut below = |end: usize| {
            state = state
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1);
            (state >> 33) as usize % end
        };
        let mut seeds = vec![1; pages];
        let check = |seeds: &[u64], range: std::ops::Range<usize>| {
            range.for_each(|page| _ = region.part(page..page + 1).expect(seeds[page]));
        };
        for _ in 0..150 {
            let start = below(pages);
            let range = start..pages.min(start + 1 + below(PAGES));
            let (part, seed) = (region.part(range.clone()), 2 + below(1 << 30) as u64);
            check(&seeds, range.clone());
            match below(12) {
                0 => Child::spawn(|| _ = part.fill(seed).expect(seed)).join(),
                1 => _ = part.protect(PROT_NONE).protect(READ_WRITE),
                2 => {
                    part.discard();
                    seeds[range].fill(0);
                }
                3 => {
                    part.replace();
                    seeds[range].fill(0);
                }
                _ => {
                    part.fill(seed);
                    seeds[range].fill(seed);
                }
            }
        }
        check(&seeds, 0..pages);
    };
    [1, 2, 3]
        .map(|seed| Child::spawn(|| paging(|| wander(seed))))
        .into_iter()
        .for_each(Child::join);
}
