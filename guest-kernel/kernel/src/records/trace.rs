//! Events for `--trace`, sent to the monitor in batches. While it is off, nothing is recorded.

use redline_abi::control::Record;
use redline_abi::trace::{Activity, Event, Run, State};

use super::OUTBOX;
use crate::prelude::*;

/// So many events fit in one message.
const BATCH: usize = 64;
/// A batch is dropped if the monitor is so many pages behind.
const MOST_UNSENT: usize = 64;
/// One thread's steps make one run if no more than this lies between them.
const SEAM: Nanos = Nanos::from_micros(50);

pub(super) struct Recorder {
    batch: Vec<Event>,
    /// For each CPU, the run that its next step may continue.
    open: Vec<Option<(u32, Range<Instant>, Run)>>,
    /// Since the last batch that was sent.
    dropped: u64,
}

/// The time, if there is a trace.
pub fn clock() -> Option<Instant> {
    OUTBOX.recorder.borrow().is_some().then(now)
}

/// Records something that has gone on since [`clock`] gave `start`. `describe` gives the process,
/// or 0, and what it was.
pub fn record(start: Option<Instant>, describe: impl FnOnce() -> (u32, Activity)) {
    if let Some(start) = start
        && let Some(recorder) = &mut *OUTBOX.recorder.borrow_mut()
    {
        let (pid, activity) = describe();
        recorder.add(pid, start..now(), activity);
    }
}

/// Sends all that is left, and ends the trace.
pub fn finish() {
    if let Some(mut recorder) = OUTBOX.recorder.take() {
        let runs = recorder.open.drain(..).flatten();
        let runs = runs.map(|(pid, time, run)| (pid, time, Activity::Run(run)));
        for (pid, time, activity) in runs.collect::<Vec<_>>() {
            recorder.push(pid, time, activity);
        }
        recorder.send();
    }
}

impl Recorder {
    pub(super) fn new(cpus: usize) -> Self {
        Self {
            batch: Vec::new(),
            open: vec![None; cpus],
            dropped: 0,
        }
    }

    fn add(&mut self, pid: u32, time: Range<Instant>, activity: Activity) {
        let run = match activity {
            Activity::Run(run) => run,
            Activity::Miss(ref miss) => return self.push(pid, miss.from..miss.until, activity),
            _ => return self.push(pid, time, activity),
        };
        match &mut self.open[usize::from(run.cpu)] {
            Some((_, so_far, last))
                if last.then == State::Runnable
                    && (last.thread, last.class) == (run.thread, run.class)
                    && last.period == run.period
                    && time.start - so_far.end <= SEAM =>
            {
                so_far.end = time.end;
                last.stolen += run.stolen;
                last.then = run.then;
            }
            open => {
                if let Some((pid, time, run)) = open.replace((pid, time, run)) {
                    self.push(pid, time, Activity::Run(run));
                }
            }
        }
    }

    fn push(&mut self, pid: u32, time: Range<Instant>, activity: Activity) {
        self.batch.push(Event {
            pid,
            time,
            activity,
        });
        if self.batch.len() < BATCH {
            return;
        }
        if OUTBOX.backlog.get() > MOST_UNSENT {
            self.dropped += self.batch.len() as u64;
            self.batch.clear();
        } else {
            self.send();
        }
    }

    fn send(&mut self) {
        super::send(&Record::Trace {
            events: core::mem::take(&mut self.batch),
            dropped: core::mem::take(&mut self.dropped),
        });
    }
}
