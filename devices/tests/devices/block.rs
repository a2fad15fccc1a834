use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::mpsc;

use redline_devices::block::{Backing, Discipline, Disk, Model};
use virtio_drivers::Error;
use virtio_drivers::device::blk::{SECTOR_SIZE, VirtIOBlk};

use crate::guest::{Bounce, Bus, RawQueue};

const SECTORS: usize = 2048;

/// The device, its image and the bytes in that.
pub fn disk() -> (Bus, File, Vec<u8>) {
    let bytes = noise(SECTORS * SECTOR_SIZE);
    let mut image = tempfile::tempfile().unwrap();
    image.write_all(&bytes).unwrap();
    let (device, _) = over(&[&image]).into_device().unwrap();
    (Bus::new(device), image, bytes)
}

pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

pub fn blank(sectors: usize) -> File {
    let file = tempfile::tempfile().unwrap();
    file.set_len((sectors * SECTOR_SIZE) as u64).unwrap();
    file
}

pub fn over(files: &[&File]) -> Disk {
    let backing = |file: &&File| Backing {
        file: file.try_clone().unwrap(),
        durable: true,
        deferred: Default::default(),
    };
    Disk {
        backings: files.iter().map(backing).collect(),
        model: Model::None,
        discipline: Discipline::Redline,
        ledger: None,
        on_failure: Box::new(drop),
    }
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
        (SECTORS as u64, false)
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
fn deferred_bytes_are_there_when_read_and_never_undo_a_write() {
    let (file, mut expected) = (blank(1000), vec![0; 1000 * SECTOR_SIZE]);
    let promised = noise(400_001).leak();
    expected[4096..][..promised.len()].copy_from_slice(promised);
    let mut disk = over(&[&file]);
    disk.backings[0].deferred.add(4096, promised);
    let mut driver = VirtIOBlk::<Bounce, _>::new(Bus::new(disk.into_device().unwrap().0)).unwrap();

    let written = &mut expected[135 * SECTOR_SIZE..][..2 * SECTOR_SIZE];
    written.fill(7);
    driver.write_blocks(135, written).unwrap();
    let mut read = vec![0; expected.len()];
    file.read_exact_at(&mut read, 0).unwrap();
    assert!(read[300_000..].iter().all(|&byte| byte == 0));
    driver.read_blocks(0, &mut read).unwrap();
    assert!(read == expected);
}

#[test]
fn bad_sectors_and_host_errors_fail() {
    let (bus, image, _) = disk();
    let mut driver = VirtIOBlk::<Bounce, _>::new(bus).unwrap();
    let mut two = [0; 2 * SECTOR_SIZE];
    for sector in [SECTORS - 1, usize::MAX, 1 << 55] {
        assert_eq!(driver.write_blocks(sector, &two), Err(Error::IoError));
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
    assert_eq!(part_of_a_sector, [0, 0, 1]);
    let short_header = queue.call(&mut bus, &[0; 15], 1);
    assert_eq!(short_header, [1]);
    let unknown_type = queue.call(&mut bus, &header(99, 0), 1);
    assert_eq!(unknown_type, [2]);
}

#[test]
fn files_lie_end_to_end_under_every_model() {
    for model in [Model::None, Model::Ssd, Model::Hdd] {
        let (first, second) = (blank(100), blank(3000));
        let disk = Disk {
            model,
            ..over(&[&first, &second])
        };
        let (device, plug) = disk.into_device().unwrap();
        let mut driver = VirtIOBlk::<Bounce, _>::new(Bus::new(device)).unwrap();
        let bytes = noise(3001 * SECTOR_SIZE);
        driver.write_blocks(99, &bytes).unwrap();
        driver.flush().unwrap();
        let mut read = vec![0; bytes.len()];
        second.read_exact_at(&mut read[SECTOR_SIZE..], 0).unwrap();
        assert!(read[SECTOR_SIZE..] == bytes[SECTOR_SIZE..]);

        plug.pull();
        assert_eq!(
            driver.write_blocks(99, &[0; SECTOR_SIZE]),
            Err(Error::IoError)
        );
        driver.read_blocks(99, &mut read).unwrap();
        assert!(read == bytes);
    }
}

#[test]
fn after_a_lost_write_every_flush_fails_and_it_is_said_once() {
    let named = tempfile::NamedTempFile::new().unwrap();
    named.as_file().set_len(4096).unwrap();
    let (failures, heard) = mpsc::channel();
    let disk = Disk {
        on_failure: Box::new(move |failure| failures.send(failure).unwrap()),
        ..over(&[&blank(8), &File::open(named.path()).unwrap()])
    };
    let mut driver = VirtIOBlk::<Bounce, _>::new(Bus::new(disk.into_device().unwrap().0)).unwrap();
    assert_eq!(driver.flush(), Ok(()));
    for _ in 0..2 {
        assert_eq!(
            driver.write_blocks(8, &[1; SECTOR_SIZE]),
            Err(Error::IoError)
        );
        assert_eq!(driver.write_blocks(0, &[1; SECTOR_SIZE]), Ok(()));
        assert_eq!(driver.flush(), Err(Error::IoError));
    }
    let heard: Vec<_> = heard.try_iter().map(|f| (f.backing, f.lost_data)).collect();
    assert_eq!(heard, [(1, true)]);
}
