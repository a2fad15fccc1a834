//! The threads that wait for the host's disk, so that the dispatcher does not.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::{io, iter};

use redline_policy::io::{Direction, Piece, SECTOR_SIZE};

use super::job::Job;
use super::storage::Storage;
use crate::host::WriteOut;
use crate::queue::{MAX_SIZE, Queue};
use crate::threads;

/// The most sectors that may be on their way from the host's cache to its disk. A flush has to
/// wait for all of them, whatever their class.
const BACKLOG: u64 = (8 << 20) / SECTOR_SIZE;
/// As many as both queues hold. A driver can leave more behind only by resetting again and again,
/// and then the dispatcher waits.
const MOST_WAITING: usize = 2 * MAX_SIZE as usize;

/// Starts a thread that lasts as long as there is a sender.
fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce(Receiver<T>) + Send + 'static,
) -> io::Result<SyncSender<T>> {
    let (sender, receiver) = mpsc::sync_channel(MOST_WAITING);
    threads::spawn(name, super::DUTY, move || work(receiver)).map(|()| sender)
}

#[derive(Clone)]
pub struct Flusher(SyncSender<Arc<Job>>);

impl Flusher {
    pub fn start(storage: Arc<Storage>) -> io::Result<Self> {
        let work = move |jobs: Receiver<Arc<Job>>| {
            for first in &jobs {
                // One flush serves all that were asked for before it began.
                let others = jobs.try_iter().take(MOST_WAITING);
                let batch: Vec<_> = iter::once(first).chain(others).collect();
                if !storage.flush() {
                    batch.iter().for_each(|job| job.fail());
                }
            }
        };
        spawn("block-flush", work).map(Self)
    }

    /// Holds `job` until every finished write is on the host's disk.
    pub fn flush(&self, job: Arc<Job>) {
        self.0.send(job).expect("the thread outlives its senders");
    }
}

/// Takes one transfer at a time, so that the others stay in the scheduler's hands.
pub struct Writer {
    transfers: SyncSender<Vec<Piece<Arc<Job>>>>,
    idle: Arc<AtomicBool>,
}

impl Writer {
    /// It kicks `queue` whenever it becomes idle.
    pub fn start(storage: Arc<Storage>, flusher: Flusher, queue: Arc<Queue>) -> io::Result<Self> {
        let idle = Arc::new(AtomicBool::new(true));
        let now_idle = idle.clone();
        let work = move |transfers: Receiver<Vec<Piece<Arc<Job>>>>| {
            let mut backlog = Backlog::default();
            for pieces in transfers {
                let run = pieces[0].sectors.start..pieces[pieces.len() - 1].sectors.end;
                for piece in pieces {
                    storage.transfer(Direction::Write, &piece);
                    if piece.token.write_through {
                        flusher.flush(piece.token);
                    }
                }
                backlog.add(&storage, run);
                now_idle.store(true, Ordering::SeqCst);
                queue.notify();
            }
        };
        let transfers = spawn("block-write", work)?;
        Ok(Self { transfers, idle })
    }

    pub fn is_idle(&self) -> bool {
        self.idle.load(Ordering::SeqCst)
    }

    /// `pieces` are those of one transfer.
    pub fn write(&self, pieces: Vec<Piece<Arc<Job>>>) {
        self.idle.store(false, Ordering::SeqCst);
        let sent = self.transfers.send(pieces);
        sent.expect("the thread outlives its senders");
    }
}

/// What the host may still be writing out, oldest first.
#[derive(Default)]
struct Backlog {
    runs: VecDeque<Range<u64>>,
    sectors: u64,
}

impl Backlog {
    fn add(&mut self, storage: &Storage, run: Range<u64>) {
        storage.write_out(&run, WriteOut::Start);
        self.sectors += run.end - run.start;
        self.runs.push_back(run);
        while let Some(oldest) = self.runs.pop_front_if(|_| self.sectors > BACKLOG) {
            storage.write_out(&oldest, WriteOut::Wait);
            self.sectors -= oldest.end - oldest.start;
        }
    }
}
