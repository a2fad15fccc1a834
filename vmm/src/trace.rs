//! The file that `--trace` writes, in Chrome's JSON format, which Perfetto opens.
//! `docs/trace.md` describes its tracks.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};
use std::ops::Range;

use redline_abi::time::{Instant, Nanos};
use redline_abi::trace::{Activity, Event, Operation, Run, State};
use serde_json::{Value, json};

use crate::records::{ProcessRecord, Records};
use crate::report::{ClassChange, Miss, class_name, millis};

/// The format has only processes, so the other groups of tracks have ids that no process has.
const CPUS: u32 = 10_000_000;
const DISK: u32 = CPUS + 1;
const KERNEL: u32 = CPUS + 2;
const NETWORK: u32 = CPUS + 3;
/// The id of the first track, which no process may share either.
const FIRST_TRACK: u32 = 2 * CPUS;
/// Slices that overlap need a track each. Those that need more than this many are dropped.
const MOST_TRACKS: usize = 256;

pub fn write(records: &Records, out: &mut dyn Write) -> io::Result<()> {
    let mut writer = Writer::new(records, out)?;
    let mut events: Vec<_> = records.trace.events.iter().collect();
    events.sort_by_key(|event| event.time.start);
    for event in &events {
        writer.event(event)?;
    }
    for (pid, periods) in periods(&events) {
        writer.periods(pid, &periods)?;
    }
    for record in &records.processes {
        writer.process(record)?;
    }
    writer.finish(records)
}

/// The periods in which each process ran, in order.
fn periods(events: &[&Event]) -> BTreeMap<u32, Vec<Range<Instant>>> {
    let mut periods = BTreeMap::<_, Vec<_>>::new();
    for event in events {
        if let Activity::Run(Run {
            period: Some(period),
            ..
        }) = &event.activity
        {
            let list = periods.entry(event.pid).or_default();
            if list.last() != Some(period) {
                list.push(period.clone());
            }
        }
    }
    periods
}

/// One of the tracks that share a name.
struct Track {
    id: u32,
    free_from: Instant,
}

struct Writer<'a> {
    out: &'a mut dyn Write,
    /// Those that have had each id, oldest first.
    processes: HashMap<u32, Vec<&'a ProcessRecord>>,
    /// By group and name.
    tracks: HashMap<(u32, String), Vec<Track>>,
    next_track: u32,
    dropped: u64,
}

impl<'a> Writer<'a> {
    fn new(records: &'a Records, out: &'a mut dyn Write) -> io::Result<Self> {
        let mut processes = HashMap::<_, Vec<_>>::new();
        for record in &records.processes {
            processes
                .entry(record.process.pid)
                .or_default()
                .push(record);
        }
        write!(out, "{{\"traceEvents\":[\n{}", group_name(CPUS, "CPUs"))?;
        let mut writer = Self {
            out,
            processes,
            tracks: HashMap::new(),
            next_track: FIRST_TRACK,
            dropped: records.trace.dropped,
        };
        writer.put(group_name(DISK, "Disk"))?;
        writer.put(group_name(KERNEL, "Kernel"))?;
        writer.put(group_name(NETWORK, "Network"))?;
        Ok(writer)
    }

    fn put(&mut self, event: Value) -> io::Result<()> {
        write!(self.out, ",\n{event}")
    }

    /// What to call the process that had `pid` at `time`.
    fn name(&self, pid: u32, time: Instant) -> String {
        let processes = self.processes.get(&pid).map_or(&[][..], Vec::as_slice);
        let born = processes.partition_point(|record| record.process.started <= time);
        match processes.get(born.saturating_sub(1)) {
            Some(record) => {
                let path = String::from_utf8_lossy(&record.process.path);
                path.rsplit('/').next().unwrap_or_default().into()
            }
            None if pid == 0 => "kernel".into(),
            None => format!("process {pid}"),
        }
    }

    fn event(
        &mut self,
        Event {
            pid,
            time,
            activity,
        }: &Event,
    ) -> io::Result<()> {
        let own = |track: &str| (group(*pid), track.to_string());
        match activity {
            Activity::Run(run) => {
                let class = class_name(run.class);
                let then = match run.then {
                    State::Runnable => "runnable",
                    State::Asleep => "asleep",
                    State::Stalled => "stalled",
                };
                let reserved = run.period.is_some();
                let details = json!({
                    "pid": pid, "cpu": run.cpu, "class": class, "reserved": reserved,
                    "stolen_ms": millis(run.stolen), "then": then,
                });
                let who = format!("{} ({class})", self.name(*pid, time.start));
                self.slice((CPUS, format!("CPU {}", run.cpu)), time, &who, details)?;
                let how = if reserved { "reserved" } else { "fair" };
                self.slice(own("running"), time, how, json!({"cpu": run.cpu}))
            }
            Activity::Miss(miss) => {
                let miss = Miss::from(&**miss);
                let name = format!("miss: {}", miss.cause);
                self.slice(own("misses"), time, &name, json!(miss))
            }
            Activity::Fault { address, major } => {
                let name = if *major { "major fault" } else { "minor fault" };
                let details = json!({"address": format!("{address:#x}")});
                self.slice(own("faults"), time, name, details)
            }
            Activity::Reclaim { pages } => {
                self.slice(own("reclaim"), time, "reclaim", json!({"pages": pages}))
            }
            Activity::Disk {
                operation,
                class,
                bytes,
            } => {
                let name = match operation {
                    Operation::Read => "read",
                    Operation::Write => "write",
                    Operation::Flush => "flush",
                };
                let program = self.name(*pid, time.start);
                let details = json!({"pid": pid, "program": program, "bytes": bytes});
                self.slice((DISK, class_name(*class).into()), time, name, details)
            }
            Activity::Network {
                class,
                is_sent,
                bytes,
            } => {
                let name = if *is_sent { "send" } else { "receive" };
                self.slice(
                    (NETWORK, class_name(*class).into()),
                    time,
                    name,
                    json!({"bytes": bytes}),
                )
            }
        }
    }

    /// A period ends early if the next one begins before its deadline.
    fn periods(&mut self, pid: u32, periods: &[Range<Instant>]) -> io::Result<()> {
        for (index, period) in periods.iter().enumerate() {
            let next = periods.get(index + 1).map_or(period.end, |next| next.start);
            let details = json!({"deadline_ms": millis(Nanos(period.end.0))});
            let time = period.start..period.end.min(next);
            self.slice((group(pid), "periods".into()), &time, "period", details)?;
        }
        Ok(())
    }

    fn process(&mut self, record: &ProcessRecord) -> io::Result<()> {
        let pid = record.process.pid;
        self.put(group_name(pid, &self.name(pid, record.process.started)))?;
        for change in &record.changes {
            let (time, change) = (change.at..change.at, ClassChange::from(change));
            self.slice((pid, "class".into()), &time, change.reason, json!(change))?;
        }
        Ok(())
    }

    /// The slices of one track must come in the order in which they start.
    fn slice(
        &mut self,
        (group, track): (u32, String),
        time: &Range<Instant>,
        name: &str,
        details: Value,
    ) -> io::Result<()> {
        let key = (group, track);
        let mut tracks = self.tracks.remove(&key).unwrap_or_default();
        let free = tracks
            .iter()
            .position(|track| track.free_from <= time.start);
        if free.is_none() && tracks.len() < MOST_TRACKS {
            let id = self.next_track;
            self.next_track += 1;
            let free_from = time.start;
            tracks.push(Track { id, free_from });
            let name = json!({"name": key.1});
            self.put(
                json!({"ph": "M", "name": "thread_name", "pid": group, "tid": id, "args": name}),
            )?;
        }
        match tracks
            .iter_mut()
            .find(|track| track.free_from <= time.start)
        {
            Some(track) => {
                track.free_from = time.end;
                let micros = |span: Nanos| span.0 as f64 / 1e3;
                self.put(json!({
                    "ph": "X", "name": name, "pid": group, "tid": track.id, "args": details,
                    "ts": micros(Nanos(time.start.0)), "dur": micros(time.end - time.start),
                }))?;
            }
            None => self.dropped += 1,
        }
        self.tracks.insert(key, tracks);
        Ok(())
    }

    fn finish(self, records: &Records) -> io::Result<()> {
        let about = json!({
            "dropped_events": self.dropped,
            "complete": records.finish.is_some() && self.dropped == 0,
        });
        writeln!(self.out, "\n],\"metadata\":{about}}}")
    }
}

fn group(pid: u32) -> u32 {
    if pid == 0 { KERNEL } else { pid }
}

fn group_name(id: u32, name: &str) -> Value {
    json!({"ph": "M", "name": "process_name", "pid": id, "args": {"name": name}})
}

#[cfg(test)]
mod tests {
    use redline_abi::control::Record;

    use super::*;
    use crate::records::MOST_EVENTS;

    fn reclaim(start: u64, end: u64) -> Event {
        Event {
            pid: 0,
            time: Instant(start)..Instant(end),
            activity: Activity::Reclaim { pages: 1 },
        }
    }

    /// The track of each slice, and how many events were dropped.
    fn written(events: Vec<Event>, dropped: u64) -> (Vec<u64>, u64) {
        let (mut records, mut bytes) = (Records::default(), Vec::new());
        records.add(Record::Trace { events, dropped });
        write(&records, &mut bytes).unwrap();
        let trace: Value = serde_json::from_slice(&bytes).unwrap();
        let tracks = (trace["traceEvents"].as_array().unwrap().iter())
            .filter(|event| event["ph"] == "X")
            .map(|slice| slice["tid"].as_u64().unwrap() - u64::from(FIRST_TRACK));
        let dropped = trace["metadata"]["dropped_events"].as_u64().unwrap();
        (tracks.collect(), dropped)
    }

    #[test]
    fn slices_that_overlap_get_tracks_of_their_own() {
        let events = vec![reclaim(5, 20), reclaim(0, 10), reclaim(10, 30)];
        assert_eq!(written(events, 0), (vec![0, 1, 0], 0));
    }

    #[test]
    fn what_the_kernel_drops_and_what_finds_no_track_is_counted() {
        let (tracks, dropped) = written(vec![reclaim(0, 10); MOST_TRACKS + 3], 40);
        assert_eq!((tracks.len(), dropped), (MOST_TRACKS, 43));
    }

    #[test]
    fn events_past_the_limit_are_only_counted() {
        let mut records = Records::default();
        for count in [MOST_EVENTS - 1, 3, 5] {
            let events = vec![reclaim(0, 1); count];
            records.add(Record::Trace { events, dropped: 0 });
        }
        let trace = &records.trace;
        assert_eq!((trace.events.len(), trace.dropped), (MOST_EVENTS, 7));
    }
}
