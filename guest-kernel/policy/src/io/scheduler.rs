//! Choosing the next transfer.

use alloc::vec::Vec;
use core::ops::Range;

use redline_abi::block::Tag;
use redline_abi::spec::Class;
use redline_abi::time::{Instant, Nanos};

use super::elevator::Elevator;
use super::request::{Direction, Flow, Level, Piece, Request, SECTOR_SIZE, Transfer, Waiting};
use crate::constants::{
    ANTICIPATION, CONVENTIONAL_STARVATION, MAX_TRANSFER, RESCUE_GAP, RESCUE_INTERVAL,
    TRANSFER_SLICE,
};

/// Requests are cut at multiples of a page.
const SECTORS_IN_A_PAGE: u64 = 8;

/// Which rules order the requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discipline {
    /// By class, priority and task (§5).
    Redline,
    /// The control: one elevator for everything, which knows nothing of tasks.
    Conventional,
}

/// The requests that wait for one disk. Each has a token, which comes back with its pieces.
///
/// A decision looks at every request: the virtqueues bound them to a few hundred.
pub struct Scheduler<T> {
    discipline: Discipline,
    /// The most sectors in a transfer.
    slice: u64,
    /// In order of arrival.
    waiting: Vec<Waiting<T>>,
    /// Each level keeps its own place in its sweep while others have the disk.
    elevators: [Elevator; Level::COUNT],
    /// When each level may next be rescued.
    rescuable: [Instant; Level::COUNT],
    /// When any level may.
    next_rescue: Instant,
    /// The flow whose turn is running.
    current: Option<Flow>,
    tickets: u64,
    /// Whether a seek takes longer than [`ANTICIPATION`].
    seeks: bool,
    /// An interactive task waits for the transfer in progress.
    serves_waiter: bool,
    /// Until when the disk is kept for that task's next request.
    kept_until: Instant,
}

impl<T: Clone> Scheduler<T> {
    /// For a disk that moves so many bytes a second, if that is known.
    pub fn new(discipline: Discipline, rate: Option<u64>) -> Self {
        let slice = match (discipline, rate) {
            (Discipline::Redline, Some(rate)) => {
                let bytes = rate.saturating_mul(TRANSFER_SLICE.0) / Nanos::from_secs(1).0;
                (bytes / SECTOR_SIZE).clamp(SECTORS_IN_A_PAGE, MAX_TRANSFER)
            }
            _ => MAX_TRANSFER,
        };
        Self {
            discipline,
            slice: slice - slice % SECTORS_IN_A_PAGE,
            waiting: Vec::new(),
            elevators: Default::default(),
            rescuable: Default::default(),
            next_rescue: Instant::default(),
            current: None,
            tickets: 0,
            seeks: false,
            serves_waiter: false,
            kept_until: Instant::default(),
        }
    }

    /// The same for a disk that is slow to seek. After serving an interactive task it stands still for a moment
    /// rather than leave for work that no interactive task waits for, since one request leads to another.
    pub fn seeking(self) -> Self {
        Self {
            seeks: self.discipline == Discipline::Redline,
            ..self
        }
    }

    /// When to ask again, if [`next`](Self::next) has just given nothing and no request comes.
    pub fn retry_at(&self, now: Instant) -> Option<Instant> {
        (now < self.kept_until && !self.waiting.is_empty()).then_some(self.kept_until)
    }

    /// Takes a request that has just arrived.
    pub fn submit(&mut self, now: Instant, request: Request, token: T) {
        let (flow, limit) = match self.discipline {
            Discipline::Redline => {
                let flow = Flow::of(request.class, request.tag);
                (flow, flow.level.starvation_limit(request.tag))
            }
            Discipline::Conventional => (
                Flow::of(Class::BestEffort, request.tag),
                CONVENTIONAL_STARVATION[usize::from(request.direction == Direction::Write)],
            ),
        };
        let ticket = self.ticket_of(flow);
        self.waiting.push(Waiting {
            token,
            direction: request.direction,
            sectors: request.sectors,
            flow,
            ticket,
            deadline: now + limit,
            is_awaited: flow.level != Level::BEST_EFFORT && !request.tag.background,
        });
    }

    /// An interactive task waits for these sectors. Whatever overlaps them becomes at least as
    /// urgent as a request of its own with this tag.
    pub fn promote(&mut self, now: Instant, sectors: Range<u64>, tag: Tag) {
        if self.discipline == Discipline::Conventional {
            return;
        }
        let flow = Flow::of(Class::Interactive, tag);
        let ticket = self.ticket_of(flow);
        let deadline = now + flow.level.starvation_limit(tag);
        for request in &mut self.waiting {
            if request.sectors.start.max(sectors.start) < request.sectors.end.min(sectors.end) {
                request.deadline = request.deadline.min(deadline);
                request.is_awaited = true;
                if flow.level < request.flow.level {
                    (request.flow, request.ticket) = (flow, ticket);
                }
            }
        }
    }

    /// The disk is free: what should it do? Unless it `can_write`, writes are passed over.
    pub fn next(&mut self, now: Instant, can_write: bool) -> Option<Transfer<T>> {
        self.end_turn();
        if core::mem::take(&mut self.serves_waiter) && self.seeks {
            self.kept_until = now + ANTICIPATION;
        }
        let ready = (self.waiting.iter().enumerate())
            .filter(|(_, request)| can_write || request.direction == Direction::Read);
        let (_, first) = ready
            .clone()
            .min_by_key(|(_, r)| (r.flow.level, r.ticket))?;

        let neglected_since = |request: &Waiting<T>| self.rescuable[request.flow.level.index()];
        let is_kept = now < self.kept_until && !ready.clone().any(|(_, r)| r.is_awaited);
        let starved = (ready.clone())
            .filter(|(_, r)| is_kept || r.flow.level > first.flow.level)
            .filter(|(_, r)| r.deadline.max(neglected_since(r)).max(self.next_rescue) <= now)
            .min_by_key(|(_, r)| (neglected_since(r), r.deadline));
        if let Some((index, _)) = starved {
            self.next_rescue = now + RESCUE_GAP;
            return Some(self.take(now, index));
        }

        if is_kept {
            return None;
        }
        let level = first.flow.level.index();
        let own = ready.filter(|(_, request)| request.flow == first.flow);
        let index = self.elevators[level].choose(now, own)?;
        let transfer = self.take(now, index);
        self.elevators[level].served(&transfer.sectors);
        Some(transfer)
    }

    /// A flow that has nothing waiting joins the end of the line.
    fn ticket_of(&mut self, flow: Flow) -> u64 {
        self.tickets += 1;
        let present = self.waiting.iter().find(|request| request.flow == flow);
        present.map_or(self.tickets, |request| request.ticket)
    }

    /// Sends the flow that had the disk behind all others, those that came meanwhile included.
    fn end_turn(&mut self) {
        let ended = self.current.take();
        self.tickets += 1;
        for request in &mut self.waiting {
            if Some(request.flow) == ended {
                request.ticket = self.tickets;
            }
        }
    }

    /// A slice of the request at `index`, or all of it and as many of its flow's neighbours as fit.
    fn take(&mut self, now: Instant, index: usize) -> Transfer<T> {
        let first = &self.waiting[index];
        let (flow, direction, start) = (first.flow, first.direction, first.sectors.start);
        self.current = Some(flow);
        self.serves_waiter = first.is_awaited;
        self.kept_until = now;
        self.rescuable[flow.level.index()] = now + RESCUE_INTERVAL;

        let limit = start.saturating_add(self.slice);
        let (mut pieces, mut end, mut next) = (Vec::new(), start, Some(index));
        while let Some(index) = next {
            let request = &mut self.waiting[index];
            let sectors = end..request.sectors.end.min(limit);
            (end, request.sectors.start) = (sectors.end, sectors.end);
            let token = match request.sectors.is_empty() {
                true => self.waiting.remove(index).token,
                false => request.token.clone(),
            };
            pieces.push(Piece { token, sectors });
            next = self.waiting.iter().position(|r| {
                (r.flow, r.direction, r.sectors.start) == (flow, direction, end)
                    && r.sectors.end <= limit
            });
        }
        Transfer {
            direction,
            sectors: start..end,
            pieces,
        }
    }
}
