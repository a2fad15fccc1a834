//! The thread that takes requests from the queues, and decides what the disk does when.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{self, Duration};
use std::{io, iter};

use redline_abi::block::{FEATURE_CLASSES, queue_of};
use redline_abi::spec::Class;
use redline_abi::time::{Instant, Nanos};
use redline_policy::io::{Direction, Discipline, Request, Scheduler, Transfer};
use virtio_bindings::virtio_blk::VIRTIO_BLK_F_MQ;

use super::job::{Job, Work};
use super::model::{Model, SimulatedDisk};
use super::storage::Storage;
use super::usage::Ledger;
use super::workers::{Flusher, Writer};
use crate::chain::HeldChain;
use crate::host;
use crate::queue::Queue;
use crate::threads;

/// Whether a driver with these features says whose each request is.
pub fn has_classes(features: u64) -> bool {
    features & FEATURE_CLASSES != 0 && features & 1 << VIRTIO_BLK_F_MQ != 0
}

fn scheduler(discipline: Discipline, model: Model) -> Scheduler<Arc<Job>> {
    let scheduler = Scheduler::new(discipline, model.rate());
    if model == Model::Hdd {
        scheduler.seeking()
    } else {
        scheduler
    }
}

pub struct Dispatcher {
    queues: Vec<Arc<Queue>>,
    storage: Arc<Storage>,
    writer: Writer,
    flusher: Flusher,
    ledger: Option<Ledger>,
    scheduler: Scheduler<Arc<Job>>,
    discipline: Discipline,
    simulated: SimulatedDisk,
    /// The jobs of the transfer that the modelled disk is busy with.
    in_progress: Vec<Arc<Job>>,
    /// That of the requests in the scheduler.
    epoch: u64,
    started: time::Instant,
}

impl Dispatcher {
    /// Starts all of the device's threads. They end when it is removed.
    pub fn start(
        queues: Vec<Arc<Queue>>,
        storage: Arc<Storage>,
        model: Model,
        discipline: Discipline,
        ledger: Option<Ledger>,
    ) -> io::Result<()> {
        let flusher = Flusher::start(storage.clone())?;
        let dispatcher = Self {
            writer: Writer::start(storage.clone(), flusher.clone(), queues[0].clone())?,
            flusher,
            ledger,
            scheduler: scheduler(discipline, model),
            discipline,
            simulated: SimulatedDisk::new(model, storage.sectors()),
            in_progress: Vec::new(),
            epoch: 0,
            started: time::Instant::now(),
            queues,
            storage,
        };
        threads::spawn("block", super::DUTY, move || dispatcher.run())
    }

    fn now(&self) -> Instant {
        Instant(self.started.elapsed().as_nanos() as u64)
    }

    fn run(mut self) {
        while !self.queues[0].device.removed.load(Ordering::SeqCst) {
            self.take_requests();
            let now = self.now();
            let busy_for = self.simulated.free_at() - now;
            if busy_for > Nanos::ZERO {
                self.wait_for_kick(Some(Duration::from_nanos(busy_for.0)));
                continue;
            }
            self.in_progress.clear();
            match self.scheduler.next(now, self.writer.is_idle()) {
                Some(transfer) => self.begin(now, transfer),
                None => {
                    let retry = self.scheduler.retry_at(now);
                    self.wait_for_kick(retry.map(|time| Duration::from_nanos((time - now).0)));
                    // The modelled disk has stood still.
                    if retry.is_some() {
                        self.simulated.idle_until(self.now());
                    }
                }
            }
        }
    }

    fn wait_for_kick(&self, limit: Option<Duration>) {
        host::take_events([&self.queues[0].kick, &self.queues[1].kick], limit);
    }

    fn take_requests(&mut self) {
        let drain = |class| {
            let queue = &self.queues[usize::from(queue_of(class))];
            let chains = iter::from_fn(|| HeldChain::take(queue));
            chains.map(|chain| (class, chain)).collect::<Vec<_>>()
        };
        // A promotion must find every request that the driver posted before it, on either queue.
        let interactive = drain(Class::Interactive);
        for (class, chain) in drain(Class::BestEffort).into_iter().chain(interactive) {
            self.accept(class, chain);
        }
    }

    fn accept(&mut self, class: Class, chain: HeldChain) {
        if chain.epoch > self.epoch {
            self.epoch = chain.epoch;
            self.scheduler = scheduler(self.discipline, self.simulated.model);
        }
        let features = self.queues[0].device.features.load(Ordering::SeqCst);
        let class = match has_classes(features) {
            true => class,
            false => Class::BestEffort,
        };
        let now = self.now();
        let (job, work) = Job::parse(chain, now, features, self.storage.sectors());
        match work {
            Work::Transfer(direction, sectors) => {
                let request = Request {
                    class,
                    tag: job.tag,
                    direction,
                    sectors,
                };
                self.scheduler.submit(now, request, Arc::new(job));
            }
            Work::Flush => self.flusher.flush(Arc::new(job)),
            Work::Promote(ranges) if class == Class::Interactive => {
                for sectors in ranges {
                    self.scheduler.promote(now, sectors, job.tag);
                }
            }
            Work::Promote(_) => job.fail(),
            Work::Nothing => {}
        }
    }

    /// The host does its part while the model's time runs.
    fn begin(&mut self, now: Instant, transfer: Transfer<Arc<Job>>) {
        let jobs = transfer.pieces.iter().map(|piece| &piece.token);
        if self.simulated.model != Model::None {
            let arrived = jobs.clone().map(|job| job.arrived).max();
            (self.simulated).perform(arrived.unwrap_or(now), &transfer.sectors);
            self.in_progress.extend(jobs.cloned());
        }
        if let Some(ledger) = &self.ledger {
            ledger.enter(now, &transfer);
        }
        match transfer.direction {
            Direction::Write => self.writer.write(transfer.pieces),
            Direction::Read => {
                for piece in &transfer.pieces {
                    self.storage.transfer(Direction::Read, piece);
                }
            }
        }
    }
}
