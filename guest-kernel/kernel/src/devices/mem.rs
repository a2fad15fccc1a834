//! `/dev/null` and its kin, which Linux calls the memory devices.

use crate::memory::{PageSource, SharedMemory};
use crate::prelude::*;
use crate::random::Random;
use crate::vfs::{Caller, Driver, FileOps, Transfer, Vnode};

pub const MAJOR: u32 = 1;

pub struct MemoryDevices(pub &'static Random);

enum Device {
    Null,
    Zero,
    Full,
    Random(&'static Random),
}

impl Driver for MemoryDevices {
    fn open<'a>(
        &'a self,
        _: &'a dyn Caller,
        file: &'a Vnode,
        _: u32,
    ) -> Boxed<'a, Rc<dyn FileOps>> {
        let device = match file.inode.metadata().device.1 {
            3 => Device::Null,
            5 => Device::Zero,
            7 => Device::Full,
            8 | 9 => Device::Random(self.0),
            _ => return ready(Err(ENXIO)),
        };
        ready(Ok(Rc::new(device) as Rc<dyn FileOps>))
    }
}

impl FileOps for Device {
    fn is_seekable(&self) -> bool {
        true
    }

    fn read<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        match self {
            Self::Zero | Self::Full => {
                Box::pin(transfer.generate(|to| to.frame.zero(to.range.clone())))
            }
            Self::Random(random) => Box::pin(transfer.generate(|to| random.fill_buffer(to))),
            Self::Null => ready(Ok(())),
        }
    }

    fn write<'a>(&'a self, transfer: &'a mut Transfer<'_>) -> Boxed<'a> {
        let room = ensure(!matches!(self, Self::Full), ENOSPC);
        ready(room.map(|()| transfer.advance(transfer.remaining())))
    }

    fn pages(&self) -> Result<Rc<dyn PageSource>> {
        ensure(matches!(self, Self::Zero), ENODEV)?;
        Ok(SharedMemory::new(u64::MAX, None))
    }
}
