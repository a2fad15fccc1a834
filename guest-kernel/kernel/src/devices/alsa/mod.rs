//! `/dev/snd`: ALSA's interface to the sound device. There is one card with one device for playback,
//! whose subdevices are the streams that the monitor mixes. It has no controls.

pub mod parameters;
mod pcm;

use redline_abi::sound::STREAMS;

use self::pcm::Pcm;
use crate::drivers::sound::Sound;
use crate::memory::UserPtr;
use crate::prelude::*;
use crate::vfs::{Caller, DeviceNumber, Driver, Events, FileOps, Vnode};

pub const MAJOR: u32 = 116;
pub const CONTROL: DeviceNumber = DeviceNumber(MAJOR, 0);
pub const PLAYBACK: DeviceNumber = DeviceNumber(MAJOR, 16);

const PVERSION: u32 = 0x8004_5500;
const CARD_INFO: u32 = 0x8178_5501;
const ELEM_LIST: u32 = 0xc050_5510;
const ELEM_INFO: u32 = 0xc110_5511;
const ELEM_READ: u32 = 0xc4c8_5512;
const SUBSCRIBE_EVENTS: u32 = 0xc004_5516;
const PCM_NEXT_DEVICE: u32 = 0x8004_5530;
const PCM_INFO: u32 = 0xc120_5531;
const PCM_PREFER_SUBDEVICE: u32 = 0x4004_5532;
const VERSION: u32 = 0x02_0008;

pub struct Card {
    pub sound: Sound,
    /// How often a stream has been stopped because it had run dry.
    pub underruns: Cell<u64>,
    is_open: [Cell<bool>; STREAMS],
    /// The subdevice that a process has asked to get when it next opens one.
    preferred: Cell<Option<(Pid, usize)>>,
}

/// Texts in fields of these sizes.
fn fields(texts: &[(&str, usize)]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (text, size) in texts {
        bytes.extend(text.bytes().chain(core::iter::repeat(0)).take(*size));
    }
    bytes
}

impl Card {
    pub fn open() -> Self {
        let (underruns, is_open, preferred) = Default::default();
        Self {
            sound: Sound::open(),
            underruns,
            is_open,
            preferred,
        }
    }

    /// `struct snd_pcm_info`.
    fn describe(&self, subdevice: usize) -> Vec<u8> {
        let name = format!("subdevice #{subdevice}");
        let free = self.is_open.iter().filter(|it| !it.get()).count();
        [
            [0, subdevice as u32, 0, 0].as_bytes(),
            &fields(&[("Redline", 64), ("Redline", 80), (&name, 32)]),
            [0, 0, STREAMS as u32, free as u32].as_bytes(),
            &[0; 80],
        ]
        .concat()
    }

    async fn control(&self, caller: &dyn Caller, request: u32, argument: u64) -> Result {
        let (number, bytes) = (UserPtr::<i32>::new(argument), UserPtr::<u8>::new(argument));
        match request {
            PVERSION => number.write(caller, VERSION as i32).await,
            CARD_INFO => {
                let names = [
                    ("Redline", 16),
                    ("virtio-snd", 16),
                    ("Redline", 32),
                    ("Redline", 80),
                ];
                let info = [&[0; 8][..], &fields(&names), &[0; 224]].concat();
                bytes.write_array(caller, &info).await
            }
            // These are the counts of controls that it has listed, and that there are.
            ELEM_LIST => number.at(2).write_array(caller, &[0; 2]).await,
            ELEM_INFO | ELEM_READ => Err(ENOENT),
            // With no controls there is never an event.
            SUBSCRIBE_EVENTS => Ok(()),
            PCM_NEXT_DEVICE => {
                let next = if number.read(caller).await? < 0 {
                    0
                } else {
                    -1
                };
                number.write(caller, next).await
            }
            PCM_INFO => {
                let [device, subdevice, direction] =
                    UserPtr::<[u32; 3]>::new(argument).read(caller).await?;
                ensure(device == 0 && (subdevice as usize) < STREAMS, ENXIO)?;
                ensure(direction == 0, ENOENT)?;
                bytes
                    .write_array(caller, &self.describe(subdevice as usize))
                    .await
            }
            PCM_PREFER_SUBDEVICE => {
                let wanted = usize::try_from(number.read(caller).await?).ok();
                self.preferred
                    .set(wanted.map(|index| (caller.pid(), index)));
                Ok(())
            }
            _ => Err(ENOTTY),
        }
    }
}

impl Driver for &'static Card {
    fn open<'a>(
        &'a self,
        caller: &'a dyn Caller,
        file: &'a Vnode,
        _: u32,
    ) -> Boxed<'a, Rc<dyn FileOps>> {
        let take_stream = || {
            let wanted = self
                .preferred
                .take()
                .filter(|(pid, _)| *pid == caller.pid());
            let suits = |&index: &usize| {
                wanted.is_none_or(|it| it.1 == index) && !self.is_open[index].get()
            };
            Ok(Rc::new(Pcm::new(self, (0..STREAMS).find(suits).ok_or(EBUSY)?)) as _)
        };
        ready(match file.inode.metadata().device {
            CONTROL => Ok(Rc::new(*self) as Rc<dyn FileOps>),
            PLAYBACK => take_stream(),
            _ => Err(ENXIO),
        })
    }
}

impl FileOps for &'static Card {
    fn poll(&self) -> Events {
        Events::empty()
    }

    fn ioctl<'a>(
        &'a self,
        caller: &'a dyn Caller,
        _: u32,
        request: u32,
        argument: u64,
    ) -> Boxed<'a, usize> {
        done(self.control(caller, request, argument))
    }
}
