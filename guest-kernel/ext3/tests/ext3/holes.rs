//! Punching holes.

use std::ops::Range;

use redline_ext3::Error;

use crate::image::Image;
use crate::machine::{FILE, Machine, ROOT, poll, run};

/// Which of the first blocks of `file` debugfs finds on the disk.
fn mapped(image: &Image, count: u64) -> Vec<u64> {
    let script: String = (0..count).map(|at| format!("bmap file {at}\n")).collect();
    let said = image.debugfs(&script);
    let blocks = said.lines().filter_map(|line| line.parse::<u64>().ok());
    let present = (0..).zip(blocks).filter(|&(_, block)| block != 0);
    present.map(|(index, _)| index).collect()
}

#[test]
fn only_whole_blocks_and_emptied_tables_are_freed() {
    const SIZE: u64 = 900 << 10;
    // The tables begin at blocks 12, 268, 524 and 780, and one more leads to the last three.
    let cases: [(Range<u64>, Range<u64>, u64); 7] = [
        (1..2047, 0..0, 0),
        (
            Range {
                start: 9000,
                end: 0,
            },
            0..0,
            0,
        ),
        (1024..2048, 1..2, 0),
        (1025..(20 << 10) + 1023, 2..20, 0),
        (267 << 10..600 << 10, 267..600, 1),
        (12 << 10..268 << 10, 12..268, 1),
        (0..u64::MAX, 0..900, 5),
    ];
    for (bytes, blocks, tables) in cases {
        let image = Image::formatted("-b 1024", 4 << 20);
        let machine = Machine::mount(&image);
        let (volume, file) = (
            machine.volume(),
            machine.create(ROOT, "file", FILE).unwrap(),
        );
        machine.extend(file, 0, SIZE).unwrap();
        let free = volume.usage().free_blocks;
        run(volume.punch_hole(&machine, file, bytes.clone())).unwrap();
        let freed = volume.usage().free_blocks - free;
        assert_eq!(freed, blocks.end - blocks.start + tables, "{bytes:?}");
        assert_eq!(volume.cached_inode(file).unwrap().size, SIZE);
        assert_eq!(
            run(volume.punch_hole(&machine, ROOT, bytes)),
            Err(Error::IsFolder)
        );
        machine.unmount_and_check();
        let kept: Vec<_> = (0..900).filter(|index| !blocks.contains(index)).collect();
        assert_eq!(mapped(&image, 900), kept);
    }
}

#[test]
fn a_crash_between_the_steps_of_a_punch_needs_no_repair() {
    let image = Image::formatted("-b 1024", 4 << 20);
    let machine = Machine::mount(&image);
    let (volume, file) = (
        machine.volume(),
        machine.create(ROOT, "file", FILE).unwrap(),
    );
    machine.fragment(file);
    let mut punch = Box::pin(volume.punch_hole(&machine, file, 1024..398 << 10));
    let mut left = vec![200];
    while poll(punch.as_mut()).is_pending() {
        run(volume.commit(&machine)).unwrap();
        let crashed = image.copy();
        crashed.recover();
        left.push(mapped(&crashed, 400).len());
    }
    machine.unmount_and_check();
    assert_eq!(mapped(&image, 400), [0, 398]);
    left.push(2);
    assert!(
        left.windows(2).all(|pair| pair[0] - pair[1] <= 16),
        "{left:?}"
    );
}
