//! The value of each field.

use alloc::string::String;
use alloc::vec::Vec;

use redline_abi::layout::MAX_CPUS;
use redline_abi::spec::Class;
use redline_abi::time::Nanos;

use crate::error::{NumberFault, Problem};

/// The longest path that `exec` takes, in bytes.
pub const MAX_PATH: usize = 4095;

/// A hyphen, and what word processors turn it into.
const DASHES: [char; 5] = ['-', '\u{2010}', '\u{2013}', '\u{2014}', '\u{2212}'];

pub fn is_unset(text: &str) -> bool {
    text.strip_prefix(DASHES).unwrap_or(text).is_empty()
}

/// An absolute path, without `.`, `..` or repeated slashes.
pub fn path(text: &str) -> Result<String, Problem> {
    let unquote = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    let text = unquote('"').or_else(|| unquote('\'')).unwrap_or(text);
    if !text.starts_with('/') {
        return Err(Problem::RelativePath(text.into()));
    }
    if text.len() > MAX_PATH {
        return Err(Problem::LongPath);
    }
    if matches!(text.rsplit('/').next(), Some("" | "." | "..")) {
        return Err(Problem::FolderPath(text.into()));
    }
    let mut names = Vec::new();
    for name in text.split('/') {
        match name {
            "" | "." => {}
            ".." => drop(names.pop()),
            name => names.push(name),
        }
    }
    Ok(names.into_iter().flat_map(|name| ["/", name]).collect())
}

pub fn class(text: &str) -> Result<Class, Problem> {
    let is = |name: &str| text.eq_ignore_ascii_case(name);
    // In the paper's typeface, I looks like l.
    if is("Iact") || is("lact") {
        Ok(Class::Interactive)
    } else if is("BE") {
        Ok(Class::BestEffort)
    } else if is("RT") {
        Err(Problem::RealTime)
    } else {
        Err(Problem::UnknownType(text.into()))
    }
}

#[derive(Clone, Copy, Default)]
pub struct Flags {
    pub inherit: bool,
    pub revocable: bool,
}

pub fn flags(text: &str) -> Result<Flags, Problem> {
    let mut flags = Flags::default();
    for letter in text.chars() {
        match letter {
            'I' | 'i' => flags.inherit = true,
            'R' | 'r' => flags.revocable = true,
            _ if letter == ',' || letter.is_whitespace() || DASHES.contains(&letter) => {}
            _ => return Err(Problem::UnknownFlag(letter)),
        }
    }
    Ok(flags)
}

/// Cuts `NxC` into N and C. A plain C is for one CPU.
pub fn cpus(text: &str) -> (Result<u8, Problem>, &str) {
    match text.split_once(['x', 'X', '\u{d7}']) {
        Some((count, budget)) if count.starts_with(|c: char| c.is_ascii_digit()) => {
            let known = |count: &u8| (1..=MAX_CPUS).contains(&usize::from(*count));
            let cpus = count.trim_end().parse().ok().filter(known);
            (
                cpus.ok_or_else(|| Problem::Cpus(count.into())),
                budget.trim_start(),
            )
        }
        _ => (Ok(1), text),
    }
}

pub fn io_priority(text: &str) -> Result<u8, Problem> {
    let priority = text.parse().ok().filter(|&priority| priority <= 7);
    priority.ok_or_else(|| Problem::IoPriority(text.into()))
}

/// A field that holds a span of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quantity {
    pub name: &'static str,
    pub unit_name: &'static str,
    symbol: &'static str,
    pub unit: Nanos,
    pub min: Nanos,
    pub max: Nanos,
}

impl Quantity {
    pub const C: Self = Self {
        name: "C",
        unit_name: "milliseconds",
        symbol: "ms",
        unit: Nanos::from_millis(1),
        min: Nanos::from_micros(10),
        max: Nanos::from_secs(60),
    };
    pub const T: Self = Self {
        name: "T",
        min: Nanos::from_micros(100),
        ..Self::C
    };
    pub const PI: Self = Self {
        name: "pi",
        unit_name: "seconds",
        symbol: "s",
        unit: Nanos::from_secs(1),
        min: Nanos::from_millis(1),
        max: Nanos::from_secs(365 * 24 * 60 * 60),
    };

    /// Reads a decimal number, which the symbol of the unit may follow.
    pub fn parse(self, text: &str) -> Result<Nanos, Problem> {
        let number = text.strip_suffix(self.symbol).unwrap_or(text).trim_end();
        let fault = match self.decimal(number.strip_prefix('+').unwrap_or(number)) {
            Some(value) if value > self.max => NumberFault::TooLarge,
            Some(value) if value >= self.min => return Ok(value),
            Some(_) if number.contains(|c| matches!(c, '1'..='9')) => NumberFault::TooSmall,
            Some(_) => NumberFault::Zero,
            None if is_unset(text) => NumberFault::Missing,
            None if number
                .strip_prefix(DASHES)
                .is_some_and(|n| self.decimal(n).is_some()) =>
            {
                NumberFault::Negative
            }
            None if number.contains(',') => NumberFault::Comma,
            None => NumberFault::NotANumber,
        };
        Err(Problem::Number {
            quantity: self,
            text: text.into(),
            fault,
        })
    }

    /// Exact to the nanosecond, and saturating.
    fn decimal(self, text: &str) -> Option<Nanos> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let mut units = 0u64;
        for digit in whole.chars() {
            units = units
                .saturating_mul(10)
                .saturating_add(digit.to_digit(10)?.into());
        }
        let mut value = Nanos(units.saturating_mul(self.unit.0));
        let mut place = self.unit.0;
        for digit in fraction.chars() {
            place /= 10;
            value += Nanos(place * u64::from(digit.to_digit(10)?));
        }
        (whole.len() + fraction.len() > 0).then_some(value)
    }
}
