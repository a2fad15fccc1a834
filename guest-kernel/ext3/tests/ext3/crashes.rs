//! Power cuts, which lose any of the sectors written since the last flush; and failing writes.

use fastrand::Rng;
use redline_ext3::{Disk, Error};

use crate::image::Image;
use crate::machine::{Event, FILE, LARGE_CACHE, Machine, ROOT, poll, run};
use crate::model::{Tree, agrees};
use crate::workload::exercise;

/// What is left on the disk if the power fails after `events`.
fn after_cut(start: &Image, events: &[Event], random: &mut Rng) -> Image {
    let flushes = events.iter().filter_map(|event| match event {
        Event::Flush(durable) => Some(*durable),
        _ => None,
    });
    let (image, durable) = (start.copy(), flushes.max().unwrap_or(0));
    let mut doubtful = Vec::new();
    let piece_len = random.choice([512, 4096, 1 << 20]).unwrap();
    for (at, event) in events.iter().enumerate() {
        match event {
            Event::Write(offset, bytes) if at < durable => image.write(*offset, bytes),
            Event::Write(offset, bytes) => {
                doubtful.extend((*offset..).step_by(piece_len).zip(bytes.chunks(piece_len)));
            }
            _ => {}
        }
    }
    random.shuffle(&mut doubtful);
    for (offset, bytes) in &doubtful[..random.usize(..=doubtful.len())] {
        image.write(*offset, bytes);
    }
    image
}

/// The last tree that was committed, and the one that was being committed.
fn possible_trees(events: &[Event]) -> [Tree; 2] {
    let (mut committed, mut latest) = (None, None);
    for event in events {
        match event {
            Event::Snapshot(tree) => latest = Some(tree),
            Event::Committed => committed = latest,
            _ => {}
        }
    }
    [committed, latest].map(|tree| tree.cloned().unwrap_or_default())
}

fn survives_power_cuts(options: &str, size: u64, cache_bytes: usize, seed: u64) {
    let image = Image::formatted(options, size);
    let machine = Machine::try_mount(&image, cache_bytes).unwrap();
    let start = image.copy();
    machine.events.replace(Some(Vec::new()));
    exercise(&machine, seed, 4, 400);
    run(machine.request_commit()).unwrap();
    machine.unmount_and_check();
    let events = machine.events.take().unwrap();

    // Most is in doubt just before a flush. The last few are those of the unmount.
    let mut random = Rng::with_seed(seed);
    let flushes = (0..events.len()).filter(|&at| matches!(events[at], Event::Flush(_)));
    let mut cuts: Vec<_> = flushes.collect();
    let last = cuts.split_off(cuts.len() - 4);
    random.shuffle(&mut cuts);
    for &cut in cuts[..30].iter().chain(&last) {
        let ours = after_cut(&start, &events[..cut], &mut random);
        let theirs = ours.copy();
        theirs.recover();
        let replayed = Machine::mount(&ours);
        let tree = replayed.tree();
        replayed.unmount_and_check();
        assert!(
            tree == Machine::mount(&theirs).tree(),
            "the replays differ at {cut}"
        );
        let possible = possible_trees(&events[..cut]);
        assert!(
            possible.iter().any(|one| agrees(&tree, one)),
            "a commit is lost at {cut}"
        );
    }
}

#[test]
fn power_cuts_with_frequent_checkpoints() {
    survives_power_cuts("-b 4096", 12 << 20, 0, 1);
}

#[test]
fn power_cuts_with_a_long_log_and_a_full_disk() {
    survives_power_cuts(
        "-b 1024 -g 512 -N 512 -O ^resize_inode",
        3 << 20,
        LARGE_CACHE,
        2,
    );
}

#[test]
fn a_mount_finishes_a_truncation_that_a_crash_cut_short() {
    let image = Image::formatted("-b 1024", 8 << 20);
    let machine = Machine::mount(&image);
    let (volume, file) = (
        machine.volume(),
        machine.create(ROOT, "file", FILE).unwrap(),
    );
    machine.fragment(file);
    let mut truncation = Box::pin(volume.set_size(&machine, file, 1000));
    assert!(poll(truncation.as_mut()).is_pending());
    let past_the_end = run(volume.map(&machine, file, 2048, 1024)).unwrap();
    assert_eq!(past_the_end.disk_offset, None);
    run(volume.commit(&machine)).unwrap();

    let crashed = image.copy();
    image.copy().recover();
    let next = Machine::mount(&crashed);
    let inode = run(next.volume().inode(&next, file)).unwrap();
    assert_eq!((inode.size, inode.sectors), (1000, 2));
    next.unmount_and_check();

    // Nor does growing the file bring the blocks back, if the truncation is abandoned.
    drop(truncation);
    run(volume.set_size(&machine, file, 1 << 20)).unwrap();
    assert_eq!(volume.cached_inode(file).unwrap().sectors, 2);
    machine.unmount_and_check();
}

#[test]
fn a_failed_commit_stops_all_changes() {
    let image = Image::formatted("-b 1024", 4 << 20);
    let machine = Machine::mount(&image);
    let volume = machine.volume();
    let file = machine.create(ROOT, "kept", FILE).unwrap();
    let first = volume.running();
    assert!(volume.has_changes() && !volume.is_durable(first));
    run(volume.commit(&machine)).unwrap();
    assert!(!volume.has_changes() && volume.is_durable(first));

    machine.create(ROOT, "lost", FILE).unwrap();
    let second = volume.running();
    machine.writes_fail.set(true);
    assert_eq!(run(volume.commit(&machine)), Err(Error::Io));
    machine.writes_fail.set(false);
    assert!(!volume.is_durable(second));
    assert_eq!(machine.create(ROOT, "more", FILE), Err(Error::Io));
    assert_eq!(machine.extend(file, 0, 1), Err(Error::Io));
    assert_eq!(run(volume.commit(&machine)), Err(Error::Io));
    assert_eq!(run(volume.unmount(&machine)), Err(Error::Io));

    let next = Machine::mount(&image);
    assert!(next.tree().keys().eq(["/kept"]));
    next.unmount_and_check();
}
