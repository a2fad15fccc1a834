//! The line discipline: what `termios` says is to be done with bytes on their way in and out.

use linux_raw_sys::general::*;
use redline_abi::time::Nanos;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::prelude::{Vec, VecDeque};
use crate::signal::Signal;

/// Bytes of input that can wait, as on Linux.
const INPUT_CAPACITY: usize = 4095;
const OUTPUT_CAPACITY: usize = 16 << 10;

/// The kernel's `struct termios`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct Settings {
    input: u32,
    output: u32,
    control: u32,
    local: u32,
    line: u8,
    keys: [u8; 19],
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            input: ICRNL | IXON,
            output: OPOST | ONLCR,
            control: B38400 | CS8 | CREAD,
            local: ISIG | ICANON | ECHO | ECHOE | ECHOK | ECHOCTL | ECHOKE | IEXTEN,
            line: 0,
            keys: *b"\x03\x1c\x7f\x15\x04\0\x01\0\x11\x13\x1a\0\x12\x0f\x17\x16\0\0\0",
        }
    }
}

#[derive(Default)]
pub struct Discipline {
    settings: Settings,
    /// What can be read.
    input: VecDeque<u8>,
    /// In canonical mode, the lengths of the lines in `input`. An empty one is an end of file.
    lines: VecDeque<usize>,
    /// The line that is being typed.
    typed: Vec<u8>,
    /// The next byte is to be taken as it is.
    literal: bool,
    output: VecDeque<u8>,
    pub stopped: bool,
    column: usize,
    /// The column at which `typed` began.
    margin: usize,
}

impl Discipline {
    pub fn settings(&self) -> Settings {
        self.settings
    }

    pub fn configure(&mut self, settings: Settings) {
        let was_canonical = self.has(ICANON);
        self.settings = settings;
        self.stopped &= settings.input & IXON != 0;
        if was_canonical != self.has(ICANON) {
            self.input.extend(self.typed.drain(..));
            self.lines.clear();
            self.lines
                .extend(Some(self.input.len()).filter(|&len| len > 0 && !was_canonical));
        }
    }

    fn has(&self, local_flag: u32) -> bool {
        self.settings.local & local_flag != 0
    }

    fn is_key(&self, key: u32, byte: u8) -> bool {
        byte != 0 && self.settings.keys[key as usize] == byte
    }

    pub fn stops_background_output(&self) -> bool {
        self.has(TOSTOP)
    }

    /// How many bytes a read waits for, and how long it waits for each.
    pub fn read_rule(&self) -> (usize, Option<Nanos>) {
        let (least, tenths) = (
            self.settings.keys[VMIN as usize],
            self.settings.keys[VTIME as usize],
        );
        match self.has(ICANON) {
            true => (1, None),
            false => (
                least.into(),
                (least == 0 || tenths > 0).then_some(Nanos::from_millis(100 * u64::from(tenths))),
            ),
        }
    }

    /// How many bytes can be read, unless a read would wait.
    pub fn readable(&self) -> Option<usize> {
        let ready = if self.has(ICANON) {
            !self.lines.is_empty()
        } else {
            !self.input.is_empty()
        };
        ready.then_some(self.input.len())
    }

    pub fn read(&mut self, most: usize) -> Option<Vec<u8>> {
        let mut len = self.readable()?.min(most);
        if let Some(line) = self.lines.front_mut() {
            len = len.min(*line);
            *line -= len;
            self.lines.pop_front_if(|line| *line == 0);
        }
        Some(self.input.drain(..len).collect())
    }

    pub fn flush_input(&mut self) {
        self.input.clear();
        self.lines.clear();
        self.typed.clear();
    }

    pub fn flush_output(&mut self) {
        self.output.clear();
    }

    /// One line that is too long never blocks input, or it could not be ended.
    pub fn has_input_room(&self) -> bool {
        self.readable().is_none()
            || self.input.len() + self.lines.len() + self.typed.len() < INPUT_CAPACITY
    }

    pub fn has_output_room(&self) -> bool {
        !self.stopped && self.output.len() < OUTPUT_CAPACITY
    }

    pub fn pending_output(&self) -> usize {
        self.output.len()
    }

    pub fn take_output(&mut self, most: usize) -> Vec<u8> {
        self.output.drain(..most.min(self.output.len())).collect()
    }

    pub fn write(&mut self, bytes: &[u8]) {
        let flags = self.settings.output;
        if flags & OPOST == 0 {
            return self.output.extend(bytes);
        }
        for &byte in bytes {
            let width = 8 - self.column % 8;
            match byte {
                b'\n' if flags & ONLCR != 0 => self.output.extend(b"\r\n"),
                b'\r' if flags & OCRNL != 0 => self.output.push_back(b'\n'),
                b'\t' if flags & TABDLY == XTABS => {
                    self.output.extend(core::iter::repeat_n(b' ', width))
                }
                _ => self.output.push_back(byte),
            }
            self.column = match byte {
                b'\r' | b'\n' => 0,
                b'\t' => self.column + width,
                b'\x08' => self.column.saturating_sub(1),
                _ => {
                    self.column
                        + usize::from(!byte.is_ascii_control() && !self.continues_character(byte))
                }
            };
        }
    }

    fn continues_character(&self, byte: u8) -> bool {
        self.settings.input & IUTF8 != 0 && byte & 0xc0 == 0x80
    }

    /// Echoes are lost when nothing takes the output.
    fn show(&mut self, bytes: &[u8]) {
        if self.output.len() < 2 * OUTPUT_CAPACITY {
            self.write(bytes);
        }
    }

    fn is_shown_with_caret(&self, byte: u8) -> bool {
        self.has(ECHOCTL) && byte.is_ascii_control() && !matches!(byte, b'\t' | b'\n')
    }

    fn echo(&mut self, byte: u8) {
        if self.has(ECHO) && self.is_shown_with_caret(byte) {
            self.show(&[b'^', byte ^ 0x40]);
        } else if self.has(ECHO) || byte == b'\n' && self.has(ECHONL) && self.has(ICANON) {
            self.show(&[byte]);
        }
    }

    /// Takes a typed byte, and returns the signal that it stands for.
    pub fn receive(&mut self, mut byte: u8) -> Option<Signal> {
        let flags = self.settings.input;
        if flags & ISTRIP != 0 {
            byte &= 0x7f;
        }
        if core::mem::take(&mut self.literal) {
            self.append(byte);
            return None;
        }
        if flags & IXON != 0 && (self.is_key(VSTOP, byte) || self.is_key(VSTART, byte)) {
            self.stopped = self.is_key(VSTOP, byte);
            return None;
        }
        let signals = [
            (VINTR, Signal::INT),
            (VQUIT, Signal::QUIT),
            (VSUSP, Signal::TSTP),
        ];
        let signal = signals
            .into_iter()
            .find(|&(key, _)| self.has(ISIG) && self.is_key(key, byte));
        self.stopped &= signal.is_none() && flags & IXANY == 0;
        if let Some((_, signal)) = signal {
            if !self.has(NOFLSH) {
                self.flush_input();
                self.flush_output();
            }
            self.echo(byte);
            return Some(signal);
        }
        byte = match byte {
            b'\r' if flags & IGNCR != 0 => return None,
            b'\r' if flags & ICRNL != 0 => b'\n',
            b'\n' if flags & INLCR != 0 => b'\r',
            _ => byte,
        };
        if self.has(ICANON) {
            self.edit(byte);
        } else {
            self.echo(byte);
            self.input.push_back(byte);
        }
        None
    }

    fn edit(&mut self, byte: u8) {
        let is_extended_key = |key| self.has(IEXTEN) && self.is_key(key, byte);
        let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_' || !byte.is_ascii();
        if self.is_key(VERASE, byte) {
            let last = self
                .typed
                .iter()
                .rposition(|&byte| !self.continues_character(byte));
            self.erase_from(last.unwrap_or(0), self.has(ECHOE), byte);
        } else if self.is_key(VKILL, byte) {
            self.erase_from(0, self.has(ECHOKE), byte);
        } else if is_extended_key(VWERASE) {
            let end = self.typed.iter().rposition(is_word).unwrap_or(0);
            let start = self.typed[..end]
                .iter()
                .rposition(|byte| !is_word(byte))
                .map_or(0, |gap| gap + 1);
            self.erase_from(start, true, byte);
        } else if is_extended_key(VLNEXT) {
            self.literal = true;
            if self.has(ECHO) && self.has(ECHOCTL) {
                self.show(b"^\x08");
            }
        } else if is_extended_key(VREPRINT) && self.has(ECHO) {
            [byte, b'\n']
                .into_iter()
                .chain(self.typed.clone())
                .for_each(|byte| self.echo(byte));
        } else if self.is_key(VEOF, byte) {
            self.end_line();
        } else if byte == b'\n' || self.is_key(VEOL, byte) || is_extended_key(VEOL2) {
            self.echo(byte);
            self.typed.push(byte);
            self.end_line();
        } else {
            self.append(byte);
        }
    }

    fn append(&mut self, byte: u8) {
        if self.typed.is_empty() {
            self.margin = self.column;
        }
        if self.typed.len() < INPUT_CAPACITY {
            self.echo(byte);
            self.typed.push(byte);
        }
    }

    fn end_line(&mut self) {
        self.lines.push_back(self.typed.len());
        self.input.extend(self.typed.drain(..));
    }

    /// The column after the first `len` typed bytes.
    fn column_after(&self, len: usize) -> usize {
        self.typed[..len]
            .iter()
            .fold(self.margin, |column, &byte| match byte {
                b'\t' => column + 8 - column % 8,
                _ if self.is_shown_with_caret(byte) => column + 2,
                _ => {
                    column
                        + usize::from(!byte.is_ascii_control() && !self.continues_character(byte))
                }
            })
    }

    /// Takes back what was typed from `start` on: from the screen too if `visibly`, and otherwise
    /// by echoing `key`.
    fn erase_from(&mut self, start: usize, visibly: bool, key: u8) {
        let width = self.column_after(self.typed.len()) - self.column_after(start);
        self.typed.truncate(start);
        if self.has(ECHO) && visibly {
            self.show(&b"\x08 \x08".repeat(width));
        } else if width > 0 {
            self.echo(key);
            if self.is_key(VKILL, key) && self.has(ECHOK) {
                self.echo(b'\n');
            }
        }
    }
}
