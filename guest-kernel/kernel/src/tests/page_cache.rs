//! The page cache, over a stand-in for a file system.

use fastrand::Rng;
use redline_abi::spec::Class;
use redline_policy::constants::BE_DIRTY_PAGES;

use super::caller::User;
use super::store::Request::{self, *};
use super::store::{Disk, Store};
use super::{pattern, run, settle, spawn, spawn_in};
use crate::memory::cache::{self, CachedFile, Durability};
use crate::prelude::*;
use crate::sched::sleep;
use crate::vfs::{Access, CachedOps, File, FileType, Path};

/// An open file, and both sides of its cache.
struct Subject {
    user: Rc<User>,
    file: Rc<File>,
    cache: Rc<CachedFile>,
    disk: Rc<Disk>,
}

impl Subject {
    /// A file that has so many pages of [`pattern`] on the disk, and none in memory.
    fn new(pages: usize) -> Rc<Self> {
        let (user, disk) = (User::root(), Rc::<Disk>::default());
        disk.bytes.replace(pattern(pages * PAGE_SIZE));
        let id = Rc::as_ptr(&disk).addr() as u64;
        let cache = CachedFile::new(Rc::new(Store(disk.clone())), id, pages as u64 * PAGE);
        let path = Path::anonymous(&*user, FileType::Regular, "cached");
        let file = File::new(path, Rc::new(CachedOps(cache.clone())), Access::all(), 0);
        Rc::new(Self {
            user,
            file,
            cache,
            disk,
        })
    }

    async fn read(&self, position: u64, most: usize) -> Result<Vec<u8>> {
        self.file.position.set(position);
        self.user.read(&self.file, most).await
    }

    async fn write(&self, position: u64, bytes: &[u8]) {
        self.file.position.set(position);
        assert_eq!(self.user.write(&self.file, bytes).await, Ok(bytes.len()));
    }

    async fn sync(&self) -> Result {
        self.cache.make_durable(Durability::Data).await
    }

    /// What the disk has been asked since the last call.
    async fn requests(&self) -> Vec<Request> {
        settle().await;
        self.disk.requests.take()
    }
}

/// Runs `test` with an empty cache, and leaves it empty.
fn run_alone(test: impl AsyncFnOnce() + Send + 'static) {
    run(async || {
        let job = spawn(async { test().await });
        job.ended.sleep_until(|| job.is_done()).await;
        _ = cache::write_everything().await;
        // The flushers' timers run out.
        sleep(Nanos::from_secs(6)).await;
        cache::evict_all_unheld().await;
        job.result();
    });
}

#[test]
fn a_miss_reads_its_window_once_for_all_readers() {
    run_alone(async || {
        let subject = Subject::new(100);
        subject.disk.hold(true);
        let readers = [70, 99].map(|index| {
            let cache = subject.cache.clone();
            spawn(async move { cache.bytes_at(index * PAGE).await.unwrap().is_some() })
        });
        assert!(readers[0].is_blocked().await && readers[1].is_blocked().await);
        subject.disk.hold(false);
        assert!(readers[0].join().await && readers[1].join().await);
        let tail = subject.read(100 * PAGE - 5, 99).await.unwrap();
        assert_eq!(tail, pattern(100 * PAGE_SIZE)[100 * PAGE_SIZE - 5..]);
        assert_eq!(subject.requests().await, [Read(64, 36)]);
    });
}

#[test]
fn a_reader_that_goes_in_order_is_read_ahead_of() {
    run_alone(async || {
        let subject = Subject::new(400);
        subject.read(0, PAGE_SIZE).await.unwrap();
        assert_eq!(subject.requests().await, [Read(0, 64)]);
        subject.read(PAGE, PAGE_SIZE).await.unwrap();
        let ahead = [64, 128, 192, 256].map(|first| Read(first, 64));
        assert_eq!(subject.requests().await, ahead);
        let all = subject.read(0, 400 * PAGE_SIZE).await.unwrap();
        assert!(all == pattern(400 * PAGE_SIZE));
        assert_eq!(subject.requests().await, [Read(320, 64), Read(384, 16)]);
    });
}

#[test]
fn only_a_write_of_part_of_a_page_reads_it() {
    run_alone(async || {
        let subject = Subject::new(8);
        subject.write(PAGE, &[7; PAGE_SIZE + 1]).await;
        subject.write(8 * PAGE, b"new").await;
        assert_eq!(subject.requests().await, [Read(2, 1)]);
        subject.sync().await.unwrap();
        let mut expected = [pattern(8 * PAGE_SIZE), b"new".into()].concat();
        expected[PAGE_SIZE..=2 * PAGE_SIZE].fill(7);
        assert!(*subject.disk.bytes.borrow() == expected);
    });
}

#[test]
fn dirty_pages_go_to_the_disk_together_after_a_while() {
    run_alone(async || {
        let subject = Subject::new(0);
        for index in [2, 0, 1, 0] {
            subject.write(index * PAGE, &[7; PAGE_SIZE]).await;
        }
        assert_eq!(subject.requests().await, []);
        sleep(Nanos::from_secs(5)).await;
        assert_eq!(subject.requests().await, [Write(0, 3)]);
        assert!(*subject.disk.bytes.borrow() == [7; 3 * PAGE_SIZE]);
    });
}

#[test]
fn a_sync_flushes_only_when_the_data_has_arrived() {
    run_alone(async || {
        let subject = Subject::new(0);
        subject.write(0, b"data").await;
        subject.disk.hold(true);
        let own = subject.clone();
        let sync = spawn(async move { own.sync().await });
        let early = (sync.is_blocked().await, subject.requests().await);
        subject.disk.hold(false);
        assert_eq!(early, (true, vec![Write(0, 1)]));
        assert_eq!(sync.join().await, Ok(()));
        assert_eq!(subject.requests().await, [Sync]);
    });
}

#[test]
fn a_failed_read_is_tried_again_and_a_failed_write_is_told_once() {
    run_alone(async || {
        let subject = Subject::new(1);
        subject.disk.is_broken.set(true);
        assert_eq!(subject.read(0, 3).await, Err(EIO));
        subject.write(PAGE, b"lost").await;
        subject.cache.write_out().await;
        subject.disk.is_broken.set(false);
        assert_eq!(subject.read(0, 3).await, Ok(pattern(3)));
        assert_eq!(
            [subject.sync().await, subject.sync().await],
            [Err(EIO), Ok(())]
        );
    });
}

#[test]
fn the_dirty_limit_holds_up_best_effort_writers_and_no_interactive_one() {
    run_alone(async || {
        let subjects = [(); 3].map(|()| Subject::new(0));
        let write = |class, index: usize, pages| {
            let subject = subjects[index].clone();
            subject.disk.hold(true);
            spawn_in(class, async move {
                subject.write(0, &pattern(pages * PAGE_SIZE)).await
            })
        };
        let bulk = write(Class::BestEffort, 0, BE_DIRTY_PAGES + 100);
        settle().await;
        let light = write(Class::BestEffort, 1, 1);
        let interactive = write(Class::Interactive, 2, 100);
        settle().await;
        let taken = subjects
            .each_ref()
            .map(|it| (it.cache.size() / PAGE) as usize);
        subjects.iter().for_each(|it| it.disk.hold(false));
        assert_eq!(taken, [BE_DIRTY_PAGES, 0, 100]);
        for writer in [bulk, light, interactive] {
            writer.join().await;
        }
        subjects[0].sync().await.unwrap();
        assert!(*subjects[0].disk.bytes.borrow() == pattern((BE_DIRTY_PAGES + 100) * PAGE_SIZE));
    });
}

#[test]
fn truncated_pages_are_never_written_and_do_not_come_back() {
    run_alone(async || {
        let subject = Subject::new(0);
        subject.write(0, &[7; 4 * PAGE_SIZE]).await;
        subject.cache.truncate(2).await.unwrap();
        subject.sync().await.unwrap();
        assert_eq!(subject.requests().await, [SetSize(2), Write(0, 1), Sync]);
        subject.cache.truncate(4 * PAGE).await.unwrap();
        assert!(subject.read(2, 4 * PAGE_SIZE).await.unwrap() == [0; 4 * PAGE_SIZE - 2]);
    });
}

#[test]
fn a_punch_frees_whole_pages_and_zeroes_its_edges() {
    run_alone(async || {
        let (subject, hole) = (Subject::new(6), 100..3 * PAGE_SIZE + 100);
        subject.write(PAGE, &[7; PAGE_SIZE]).await;
        subject.cache.punch(100..hole.end as u64).await.unwrap();
        subject.sync().await.unwrap();
        let requests = [Read(0, 1), Read(3, 1), Punch(1, 2), Write(0, 2), Sync];
        assert_eq!(subject.requests().await, requests);
        let mut expected = pattern(6 * PAGE_SIZE);
        expected[hole].fill(0);
        assert!(*subject.disk.bytes.borrow() == expected);
        assert!(subject.read(0, 9 * PAGE_SIZE).await.unwrap() == expected);
    });
}

#[test]
fn random_changes_agree_with_a_model_in_memory_and_on_the_disk() {
    run_alone(async || {
        for seed in 0..10 {
            let (subject, mut random) = (Subject::new(4), Rng::with_seed(seed));
            let mut model = pattern(4 * PAGE_SIZE);
            for _ in 0..100 {
                let start = random.usize(..8 * PAGE_SIZE);
                let end = start + random.usize(1..3 * PAGE_SIZE);
                match random.u8(..7) {
                    0 => {
                        subject.cache.truncate(start as u64).await.unwrap();
                        model.resize(start, 0);
                    }
                    1 if end + PAGE_SIZE < model.len() => {
                        subject.cache.punch(start as u64..end as u64).await.unwrap();
                        model[start..end].fill(0);
                    }
                    2 => {
                        subject.sync().await.unwrap();
                        assert!(*subject.disk.bytes.borrow() == model, "seed {seed}");
                        cache::evict_all_unheld().await;
                    }
                    3 => {
                        let all = subject.read(0, 12 * PAGE_SIZE).await.unwrap();
                        assert!(all == model, "seed {seed}");
                    }
                    _ => {
                        model.resize(model.len().max(end), 0);
                        model[start..end].fill(random.u8(1..));
                        subject.write(start as u64, &model[start..end]).await;
                    }
                }
            }
        }
    });
}
