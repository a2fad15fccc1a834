//! `/dev/input/event*`: Linux's evdev interface to the window's keyboard and pointer.

use crate::clock::Clock;
use crate::drivers::input::{Event, Input, Inputs, select};
use crate::memory::UserPtr;
use crate::prelude::*;
use crate::sched::WaitQueue;
use crate::vfs::{Caller, Driver, Events, FileOps, Transfer, Vnode};

pub const MAJOR: u32 = 13;
/// That of `event0`.
pub const FIRST_MINOR: u32 = 64;
const EV_KEY: u16 = 1;
const EV_ABS: u16 = 3;
const EV_COUNT: u8 = 0x20;
const KEY_COUNT: usize = 0x300;
/// Tells a reader that it has missed events.
const DROPPED: Event = Event {
    kind: 0,
    code: 3,
    value: 0,
};

/// `struct input_event`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Record {
    seconds: u64,
    micros: u64,
    event: Event,
}

pub struct Evdev(pub &'static Inputs);

impl Driver for Evdev {
    fn open<'a>(
        &'a self,
        _: &'a dyn Caller,
        file: &'a Vnode,
        _: u32,
    ) -> Boxed<'a, Rc<dyn FileOps>> {
        let index = file.inode.metadata().device.1.wrapping_sub(FIRST_MINOR);
        ready(self.0.get(index as usize).ok_or(ENXIO).map(|input| {
            let (next, clock) = (input.count.clone(), Cell::new(Clock::Real));
            Rc::new(Reader { input, next, clock }) as Rc<dyn FileOps>
        }))
    }
}

struct Reader {
    input: &'static Input,
    /// The number of the event that it gets next.
    next: Cell<u64>,
    clock: Cell<Clock>,
}

/// A set of bits, in whole words.
fn bitmap(bits: impl Iterator<Item = usize>, count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count.div_ceil(64) * 8];
    bits.filter(|&bit| bit < count)
        .for_each(|bit| bytes[bit / 8] |= 1 << (bit % 8));
    bytes
}

impl Reader {
    fn has_events(&self) -> bool {
        self.next.get() < self.input.count.get()
    }

    /// The answer to the ioctl of this number, if it is a question.
    fn answer(&self, number: u8) -> Option<Vec<u8>> {
        let (input, state) = (self.input, self.input.state.borrow());
        let in_words = |mut bytes: Vec<u8>| {
            bytes.resize(bytes.len().max(1).next_multiple_of(8), 0);
            bytes
        };
        Some(match number {
            0x01 => 0x01_0001_u32.as_bytes().into(),
            0x02 => input.query(select::IDS, 0),
            0x06 => [input.query(select::NAME, 0), vec![0]].concat(),
            0x09 => in_words(input.query(select::PROPERTIES, 0)),
            0x18 => {
                let held = state
                    .iter()
                    .filter(|&(&(kind, _), &value)| kind == EV_KEY && value != 0);
                bitmap(held.map(|(&(_, code), _)| code.into()), KEY_COUNT)
            }
            // No light, sound or switch is on.
            0x19..=0x1b => vec![0; 8],
            0x20 => {
                let kinds = (0..EV_COUNT)
                    .filter(|&kind| kind == 0 || !input.query(select::CODES, kind).is_empty());
                bitmap(kinds.map(usize::from), EV_COUNT.into())
            }
            0x21..0x40 => in_words(input.query(select::CODES, number - 0x20)),
            0x40..0x80 => {
                let value = state.get(&(EV_ABS, (number - 0x40).into())).unwrap_or(&0);
                let mut bytes =
                    [value.as_bytes(), &input.query(select::AXIS, number - 0x40)].concat();
                bytes.resize(24, 0);
                bytes
            }
            _ => return None,
        })
    }
}

impl FileOps for Reader {
    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            ensure(transfer.remaining() >= size_of::<Record>(), EINVAL)?;
            transfer
                .wait(&self.input.changed, || self.has_events())
                .await?;
            while self.has_events() && transfer.remaining() >= size_of::<Record>() {
                let found = self.input.event(self.next.get());
                self.next.set(if found.is_some() {
                    self.next.get() + 1
                } else {
                    self.input.count.get()
                });
                let (time, event) = found.unwrap_or((now(), DROPPED));
                let micros = (self.clock.get().read() - (now() - time)).0 / 1000;
                transfer
                    .give_bytes(
                        Record {
                            seconds: micros / 1_000_000,
                            micros: micros % 1_000_000,
                            event,
                        }
                        .as_bytes(),
                    )
                    .await?;
            }
            Ok(())
        })
    }

    /// As on Linux, readers get an event if the device could have sent it, and others are dropped.
    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a, ()> {
        Box::pin(async move {
            ensure(transfer.remaining() >= size_of::<Record>(), EINVAL)?;
            while transfer.remaining() >= size_of::<Record>() {
                let bytes = transfer.take_bytes(size_of::<Record>()).await?;
                let Record { event, .. } = Record::read_from_bytes(&bytes).or(Err(EINVAL))?;
                if self.input.could_send(event) {
                    self.input.add(event);
                    self.input.changed.wake_all();
                }
            }
            Ok(())
        })
    }

    fn poll(&self) -> Events {
        Events::when(self.has_events(), false)
    }

    fn changed(&self) -> Option<&WaitQueue> {
        Some(&self.input.changed)
    }

    fn ioctl<'a>(
        &'a self,
        caller: &'a dyn Caller,
        _: u32,
        request: u32,
        argument: u64,
    ) -> Boxed<'a, usize> {
        const SET_CLOCK: u32 = 0x4004_45a0;
        Box::pin(async move {
            if request == SET_CLOCK {
                self.clock
                    .set(Clock::from_id(UserPtr::new(argument).read(caller).await?).ok_or(EINVAL)?);
                return Ok(0);
            }
            let ([number, family, ..], size) = (request.to_le_bytes(), request >> 16 & 0x3fff);
            ensure(family == b'E' && request >> 30 == 2, EINVAL)?;
            // It has no physical path and no serial number.
            ensure(!matches!(number, 0x07 | 0x08), ENOENT)?;
            let mut answer = self.answer(number).ok_or(EINVAL)?;
            answer.truncate(size as usize);
            UserPtr::new(argument).write_array(caller, &answer).await?;
            // Answers of a fixed size give 0, and the others their length.
            Ok(if matches!(number, 0x01 | 0x02 | 0x40..) {
                0
            } else {
                answer.len()
            })
        })
    }
}
