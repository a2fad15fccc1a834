//! The options of a socket that are one number each.

use linux_raw_sys::net::*;

use super::CAPACITY;
use crate::prelude::*;

/// The values that an option takes.
#[derive(Clone, Copy)]
pub enum Kind {
    Flag,
    Within(i32, i32),
    /// The same, and -1 for the default.
    Resettable(i32, i32),
    /// It is doubled, as on Linux, and cut to fit.
    BufferSize,
}

use Kind::*;

pub const ANY: Kind = Within(i32::MIN, i32::MAX);

/// The level, the name, the values and the default of an option.
pub type Number = (u32, u32, Kind, i32);

/// Those of all families.
const SHARED: &[Number] = &[
    (SOL_SOCKET, SO_REUSEADDR, Flag, 0),
    (SOL_SOCKET, SO_SNDBUF, BufferSize, CAPACITY as i32),
    (SOL_SOCKET, SO_RCVBUF, BufferSize, CAPACITY as i32),
    (SOL_SOCKET, SO_RCVLOWAT, Within(1, 1), 1),
    // This reaches the host's socket. Within the guest no peer can vanish.
    (SOL_SOCKET, SO_KEEPALIVE, Flag, 0),
    // These only tune how packets are made, and the guest makes none.
    (SOL_SOCKET, SO_BROADCAST, Flag, 0),
    (SOL_SOCKET, SO_DEBUG, Flag, 0),
    (SOL_SOCKET, SO_DONTROUTE, Flag, 0),
    (SOL_SOCKET, SO_OOBINLINE, Flag, 0),
    (SOL_SOCKET, SO_PRIORITY, ANY, 0),
];

fn find(own: &[Number], level: u32, name: u32) -> Option<Number> {
    let mut all = own.iter().chain(SHARED).copied();
    all.find(|it| (it.0, it.1) == (level, name))
}

/// Those that have been set, by level and name.
#[derive(Default)]
pub struct Numbers(RefCell<BTreeMap<(u32, u32), i32>>);

impl Numbers {
    pub fn get(&self, level: u32, name: u32) -> Option<i32> {
        self.0.borrow().get(&(level, name)).copied()
    }

    pub fn has(&self, level: u32, name: u32) -> bool {
        self.get(level, name).is_some_and(|value| value != 0)
    }

    pub fn inherit(&self, other: &Self) {
        self.0.replace(other.0.borrow().clone());
    }

    /// `None` unless all families have the option, or it is among a family's `own`.
    pub fn value(&self, own: &[Number], level: u32, name: u32) -> Option<i32> {
        let (.., default) = find(own, level, name)?;
        self.get(level, name).or(Some(default))
    }

    /// `None` as for [`value`](Self::value).
    pub fn set(&self, own: &[Number], level: u32, name: u32, value: &[u8]) -> Option<Result> {
        let (.., kind, default) = find(own, level, name)?;
        let number = match (i32::read_from_prefix(value), value) {
            (Ok((number, _)), _) => number,
            (_, &[byte, ..]) if level == IPPROTO_IP as u32 => byte.into(),
            _ => return Some(Err(EINVAL)),
        };
        let number = match kind {
            Flag => (number != 0).into(),
            Resettable(..) if number == -1 => default,
            Within(least, most) | Resettable(least, most) if (least..=most).contains(&number) => {
                number
            }
            Within(..) | Resettable(..) => return Some(Err(EINVAL)),
            BufferSize => 2 * (number as u32).clamp(2304, CAPACITY as u32) as i32,
        };
        self.0.borrow_mut().insert((level, name), number);
        Some(Ok(()))
    }
}
