//! The virtio-input driver. A device is set up when a program first asks for it.

use redline_abi::layout;
use redline_machine::virtio::{Buffer, Device, Queue, Request};

use crate::prelude::*;
use crate::sched::WaitQueue;

/// How many events the device can hand over at once.
const BUFFERS: usize = 64;
/// How many events are kept for readers that lag.
const HISTORY: usize = 1024;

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
        let (history, count, state, changed) = Default::default();
        Self {
            device,
            queue: RefCell::new(queue),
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
        let len = usize::from((self.device.config(0) >> 16) as u8).min(128);
        (DATA..DATA + len)
            .step_by(4)
            .flat_map(|offset| self.device.config(offset).to_le_bytes())
            .take(len)
            .collect()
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
        if !requests.is_empty() {
            queue.submit(requests);
            self.changed.wake_all();
        }
    }
}
