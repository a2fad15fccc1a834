//! The keys, read through evdev.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::time::Duration;

use redline_images::clock;

use crate::bombs::Kind;

const EV_KEY: u16 = 1;
const PRESSED: i32 = 1;

#[derive(Clone, Copy)]
pub enum Action {
    Bomb(Kind),
    Spec,
    Sound,
    Quit,
}

impl Action {
    /// By Linux's key code, which names a place on the keyboard.
    fn of(code: u16) -> Option<Self> {
        Some(match code {
            33 | 2 => Self::Bomb(Kind::Fork),
            50 | 3 => Self::Bomb(Kind::Memory),
            32 | 4 => Self::Bomb(Kind::Disk),
            31 | 5 => Self::Spec,
            30 | 6 => Self::Sound,
            16 | 1 => Self::Quit,
            _ => return None,
        })
    }
}

pub struct Keyboard(File);

impl Keyboard {
    pub fn open() -> io::Result<Self> {
        File::open("/dev/input/event0").map(Self)
    }

    /// Waits for keys, at most until `limit`.
    pub fn wait(&mut self, limit: Duration) -> io::Result<Vec<Action>> {
        let mut watched = libc::pollfd {
            fd: self.0.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        let millis = limit
            .saturating_sub(clock::now())
            .as_micros()
            .div_ceil(1000);
        // SAFETY: `watched` is one valid `pollfd`.
        if unsafe { libc::poll(&mut watched, 1, millis as i32) } < 1 {
            return Ok(Vec::new());
        }
        // Each is a `struct input_event`.
        let mut events = [[0; 24]; 64];
        let count = self.0.read(events.as_flattened_mut())? / 24;
        let action = |&[.., k0, k1, c0, c1, v0, v1, v2, v3]: &[u8; 24]| {
            let is_press = u16::from_le_bytes([k0, k1]) == EV_KEY
                && i32::from_le_bytes([v0, v1, v2, v3]) == PRESSED;
            Action::of(u16::from_le_bytes([c0, c1])).filter(|_| is_press)
        };
        Ok(events[..count].iter().filter_map(action).collect())
    }
}
