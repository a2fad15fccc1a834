//! The virtio-input driver. A device is set up when a program first asks for it.

use redline_abi::layout;
use redline_machine::virtio::{Buffer, Device, Queue, Request};

use crate::prelude::*;
use crate::sched::WaitQueue;

/// How many events the device can hand over at once.
const BUFFERS: usize = 64;
/// How many events are kept for readers that lag.
const HISTORY: usize = 1024;

/// What can be asked of a device.
pub mod select {
    pub const NAME: u8 = 0x01;
    pub const IDS: u8 = 0x03;
    pub const PROPERTIES: u8 = 0x10;
    pub const CODES: u8 = 0x11;
    pub const AXIS: u8 = 0x12;
}

/// A key press or the like, as virtio and Linux both have it.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Event {
    pub kind: u16,
    pub code: u16,
    pub value: i32,
}

pub struct Input {
    device: Device,
    queue: RefCell<Queue<(), BUFFERS>>,
    /// Its keys, wheels and axes, as bits.
    codes: OnceCell<[Vec<u8>; 3]>,
    /// The latest events, and how many there have been in all.
    history: RefCell<VecDeque<(Instant, Event)>>,
    pub count: Cell<u64>,
    /// The last value of each key and each axis, by kind and code.
    pub state: RefCell<BTreeMap<(u16, u16), i32>>,
    pub changed: WaitQueue,
}

/// The keyboard and the pointer.
#[derive(Default)]
pub struct Inputs([OnceCell<Input>; 2]);

impl Inputs {
    pub fn get(&'static self, index: usize) -> Option<&'static Input> {
        let which = *[layout::Device::Keyboard, layout::Device::Pointer].get(index)?;
        Some(self.0[index].get_or_init(|| Input::open(which)))
    }

    pub fn poll(&self) {
        self.0
            .iter()
            .filter_map(OnceCell::get)
            .for_each(Input::poll);
    }
}

impl Input {
    fn open(which: layout::Device) -> Self {
        let (device, frame) = (Device::open(which, 0), reserved_frame());
        let mut queue = device.queue(0);
        device.start();
        queue.submit((0..BUFFERS).map(|index| {
            let buffer = Buffer {
                frame: frame.clone(),
                range: index * size_of::<Event>()..(index + 1) * size_of::<Event>(),
            };
            Request {
                readable: Vec::new(),
                writable: vec![buffer],
                tag: (),
            }
        }));
        let (codes, history, count, state, changed) = Default::default();
        Self {
            device,
            queue: RefCell::new(queue),
            codes,
            history,
            count,
            state,
            changed,
        }
    }

    /// A part of the device's description, by virtio's two selectors.
    pub fn query(&self, select: u8, subselect: u8) -> Vec<u8> {
        const DATA: usize = 8;
        self.device.set_config(0, select);
        self.device.set_config(1, subselect);
        let len = usize::from(self.device.config::<u8>(2)).min(128);
        // Each field must be read at its own width.
        let width = match select {
            select::IDS => 2,
            select::AXIS => 4,
            _ => 1,
        };
        let field = |offset| match width {
            2 => self.device.config::<u16>(offset).into(),
            4 => self.device.config::<u32>(offset),
            _ => self.device.config::<u8>(offset).into(),
        };
        (DATA..DATA + len)
            .step_by(width)
            .flat_map(|offset| field(offset).to_le_bytes().into_iter().take(width))
            .collect()
    }

    /// Whether it has the key or axis of `event`, or that ends a report with something in it.
    pub fn could_send(&self, Event { kind, code, .. }: Event) -> bool {
        if kind == 0 {
            return code == 0
                && self
                    .history
                    .borrow()
                    .back()
                    .is_some_and(|it| it.1.kind != 0);
        }
        let codes = self
            .codes
            .get_or_init(|| [1, 2, 3].map(|kind| self.query(select::CODES, kind)));
        let byte = codes
            .get(usize::from(kind) - 1)
            .and_then(|it| it.get(usize::from(code / 8)));
        byte.is_some_and(|byte| byte >> (code % 8) & 1 != 0)
    }

    /// Makes it the latest event.
    pub fn add(&self, event: Event) {
        let mut history = self.history.borrow_mut();
        if history.len() == HISTORY {
            history.pop_front();
        }
        history.push_back((now(), event));
        self.state
            .borrow_mut()
            .insert((event.kind, event.code), event.value);
        self.count.update(|count| count + 1);
    }

    /// The event of this number, unless it is too old or yet to come.
    pub fn event(&self, number: u64) -> Option<(Instant, Event)> {
        let history = self.history.borrow();
        history
            .get(
                history
                    .len()
                    .checked_sub((self.count.get() - number) as usize)?,
            )
            .copied()
    }

    fn poll(&self) {
        let mut queue = self.queue.borrow_mut();
        let requests: Vec<_> = core::iter::from_fn(|| queue.finished())
            .map(|(request, _)| request)
            .collect();
        for Buffer { frame, range } in requests.iter().map(|request| &request.writable[0]) {
            let mut event = Event::default();
            frame.read(range.start, event.as_mut_bytes());
            self.add(event);
        }
        if !requests.is_empty() {
            queue.submit(requests);
            self.changed.wake_all();
        }
    }
}
