use std::fs::File;
use std::io::Write;

use virtio_drivers::Error;
use virtio_drivers::device::blk::{SECTOR_SIZE, VirtIOBlk};

use crate::guest::{Bounce, Bus, RawQueue};

const SECTORS: usize = 2048;

/// The device, its image and the bytes in that.
pub fn disk() -> (Bus, File, Vec<u8>) {
    let mut bytes = vec![0; SECTORS * SECTOR_SIZE];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    let mut image = tempfile::tempfile().unwrap();
    image.write_all(&bytes).unwrap();
    let device = redline_devices::block(image.try_clone().unwrap()).unwrap();
    (Bus::new(device), image, bytes)
}

pub fn header(kind: u64, sector: u64) -> Vec<u8> {
    [kind.to_le_bytes(), sector.to_le_bytes()].concat()
}

#[test]
fn a_standard_driver_reads_it() {
    let (bus, _, bytes) = disk();
    let mut driver = VirtIOBlk::<Bounce, _>::new(bus).unwrap();
    assert_eq!(
        (driver.capacity(), driver.readonly()),
        (SECTORS as u64, true)
    );
    for (first, count) in [(0, 1), (SECTORS - 1, 1), (3, 1500)] {
        let mut read = vec![0; count * SECTOR_SIZE];
        driver.read_blocks(first, &mut read).unwrap();
        assert!(bytes[first * SECTOR_SIZE..].starts_with(&read));
    }
    let mut id = [0; 20];
    let len = driver.device_id(&mut id).unwrap();
    assert_eq!(&id[..len], b"redline");
}

#[test]
fn writes_bad_sectors_and_host_errors_fail() {
    let (bus, image, _) = disk();
    let mut driver = VirtIOBlk::<Bounce, _>::new(bus).unwrap();
    let mut two = [0; 2 * SECTOR_SIZE];
    assert_eq!(driver.write_blocks(0, &two), Err(Error::IoError));
    for sector in [SECTORS - 1, usize::MAX, 1 << 55] {
        assert_eq!(driver.read_blocks(sector, &mut two), Err(Error::IoError));
    }
    image.set_len(SECTOR_SIZE as u64).unwrap();
    assert_eq!(driver.read_blocks(0, &mut two), Err(Error::IoError));
}

#[test]
fn the_status_is_the_last_byte_however_buffers_are_cut() {
    let (mut bus, _, bytes) = disk();
    let [mut queue] = RawQueue::start(&mut bus);
    let reply = queue.call(&mut bus, &header(0, 1), SECTOR_SIZE + 1);
    assert_eq!(reply, [&bytes[SECTOR_SIZE..2 * SECTOR_SIZE], &[0]].concat());

    let part_of_a_sector = queue.call(&mut bus, &header(0, 0), 3);
    assert_eq!(part_of_a_sector, [0xee, 0xee, 1]);
    let short_header = queue.call(&mut bus, &[0; 15], 1);
    assert_eq!(short_header, [1]);
    let unknown_type = queue.call(&mut bus, &header(99, 0), 1);
    assert_eq!(unknown_type, [2]);
}
