//! A keyboard and an absolute pointer (virtio 1.2, section 5.8).

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};

use virtio_bindings::virtio_ids::VIRTIO_ID_INPUT;
use zerocopy::{Immutable, IntoBytes};

use crate::queue::{Request, Server};
use crate::{Config, Device, Service};

/// The pointer's position runs from 0 to this, each way.
pub const AXIS_MAX: u16 = 32767;
/// How many reports wait for a driver that lags. Later ones are dropped.
const BACKLOG: usize = 1024;

// Linux's event types and codes.
const EV_SYN: u8 = 0;
const EV_KEY: u8 = 1;
const EV_REL: u8 = 2;
const EV_ABS: u8 = 3;
const KEY_LAST: u16 = 0xff;
const ABS_X: u16 = 0;
const ABS_Y: u16 = 1;
const REL_HWHEEL: u16 = 6;
const REL_WHEEL: u16 = 8;
const BUS_VIRTUAL: u16 = 6;

// What a driver can select in the configuration space.
const NAME: u8 = 0x01;
const IDS: u8 = 0x03;
const CODES: u8 = 0x11;
const AXIS: u8 = 0x12;

/// A button of the pointer, as Linux numbers them.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs)]
pub enum Button {
    Left = 0x110,
    Right,
    Middle,
    Back,
    Forward,
}

/// The host's end of a keyboard. No call waits.
#[derive(Clone)]
pub struct Keyboard(Port);

/// The host's end of a pointer. No call waits.
#[derive(Clone)]
pub struct Pointer(Port);

impl Keyboard {
    /// A keyboard with Linux's keys 1 to 255, and its device.
    pub fn new() -> (Self, Device) {
        let (port, device) = Port::new(|select, subselect| match (select, subselect) {
            (NAME, 0) => b"Redline keyboard".into(),
            (IDS, 0) => [BUS_VIRTUAL, 0, 1, 1].as_bytes().into(),
            (CODES, EV_KEY) => bitmap(1..=KEY_LAST),
            _ => Vec::new(),
        });
        (Self(port), device)
    }

    /// Presses or releases a key. One that the keyboard lacks is ignored.
    pub fn key(&self, code: u16, pressed: bool) {
        if (1..=KEY_LAST).contains(&code) {
            self.0.report([Event::new(EV_KEY, code, pressed.into())]);
        }
    }
}

impl Pointer {
    /// A pointer with five buttons and two wheels, and its device.
    pub fn new() -> (Self, Device) {
        let (port, device) = Port::new(|select, subselect| match (select, subselect) {
            (NAME, 0) => b"Redline pointer".into(),
            (IDS, 0) => [BUS_VIRTUAL, 0, 2, 1].as_bytes().into(),
            (CODES, EV_KEY) => bitmap(Button::Left as u16..=Button::Forward as u16),
            (CODES, EV_REL) => bitmap([REL_HWHEEL, REL_WHEEL]),
            (CODES, EV_ABS) => bitmap([ABS_X, ABS_Y]),
            // The least, the most, fuzz, flat and resolution.
            (AXIS, 0 | 1) => [0, u32::from(AXIS_MAX), 0, 0, 0].as_bytes().into(),
            _ => Vec::new(),
        });
        (Self(port), device)
    }

    /// Moves to a position from the top left, each part at most [`AXIS_MAX`].
    pub fn move_to(&self, x: u16, y: u16) {
        let axis = |(code, value): (_, u16)| Event::new(EV_ABS, code, value.min(AXIS_MAX).into());
        self.0.report([(ABS_X, x), (ABS_Y, y)].map(axis));
    }

    /// Presses or releases a button.
    pub fn button(&self, button: Button, pressed: bool) {
        self.0
            .report([Event::new(EV_KEY, button as u16, pressed.into())]);
    }

    /// Turns the wheels by so many notches.
    pub fn scroll(&self, right: i32, up: i32) {
        let turned = [(REL_HWHEEL, right), (REL_WHEEL, up)]
            .into_iter()
            .filter(|&(_, by)| by != 0);
        self.0
            .report(turned.map(|(code, by)| Event::new(EV_REL, code, by)));
    }
}

fn bitmap(codes: impl IntoIterator<Item = u16>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for code in codes.into_iter().map(usize::from) {
        bytes.resize(bytes.len().max(code / 8 + 1), 0);
        bytes[code / 8] |= 1 << (code % 8);
    }
    bytes
}

#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct Event {
    kind: u16,
    code: u16,
    value: i32,
}

impl Event {
    fn new(kind: u8, code: u16, value: i32) -> Self {
        let kind = kind.into();
        Self { kind, code, value }
    }
}

#[derive(Clone)]
struct Port {
    reports: SyncSender<VecDeque<Event>>,
    /// The driver has posted a buffer. What happens before that is of no interest to it.
    listening: Arc<AtomicBool>,
}

impl Port {
    fn new(describe: fn(u8, u8) -> Vec<u8>) -> (Self, Device) {
        let (sender, reports) = mpsc::sync_channel(BACKLOG);
        let listening = Arc::<AtomicBool>::default();
        let events = Events {
            reports,
            report: VecDeque::new(),
            listening: listening.clone(),
        };
        let device = Device {
            name: "input",
            id: VIRTIO_ID_INPUT,
            features: 0,
            config: Config::Selected(describe),
            // The second queue is for lights, of which there are none.
            service: Service::InOrder(vec![Some(Box::new(events)), None]),
        };
        let reports = sender;
        (Self { reports, listening }, device)
    }

    /// Sends events that belong together, all or none.
    fn report(&self, events: impl IntoIterator<Item = Event>) {
        let mut report = VecDeque::from_iter(events);
        if !report.is_empty() && self.listening.load(Ordering::Relaxed) {
            report.push_back(Event::new(EV_SYN, 0, 0));
            // The window must not wait for the guest.
            let _ = self.reports.try_send(report);
        }
    }
}

struct Events {
    reports: Receiver<VecDeque<Event>>,
    /// The rest of the report that is being delivered.
    report: VecDeque<Event>,
    listening: Arc<AtomicBool>,
}

impl Server for Events {
    fn serve(&mut self, request: &mut Request) -> io::Result<()> {
        self.listening.store(true, Ordering::Relaxed);
        if self.report.is_empty() {
            self.report = self.reports.recv().map_err(io::Error::other)?;
        }
        request.write_all(self.report[0].as_bytes())?;
        self.report.pop_front();
        Ok(())
    }
}
