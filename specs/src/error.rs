//! What can be wrong with a table, and how to say so.

use alloc::string::String;
use core::fmt::{self, Display, Formatter, Write};

use crate::MAX_TABLE_SIZE;
use crate::field::{MAX_PATH, Quantity};

const FORMAT: &str = "write pathname:type:C:T:flags:pi:io, as in /usr/bin/player:Iact:5:30:IR:-:-";

/// One mistake in a table. It displays as `field: cause; remedy`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    /// The line, counted from 1. `None` if the mistake is in the file as a whole.
    pub line: Option<usize>,
    problem: Problem,
}

impl Error {
    pub(crate) fn in_file(problem: Problem) -> Self {
        Self {
            line: None,
            problem,
        }
    }

    pub(crate) fn on_line(line: usize, problem: Problem) -> Self {
        Self {
            line: Some(line),
            problem,
        }
    }
}

impl core::error::Error for Error {}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Problem {
    TooLarge,
    NotText,
    TooManyErrors {
        line: usize,
    },
    Encoding,
    NoColons,
    MissingField(&'static str),
    TooManyFields(usize),
    RelativePath(Excerpt),
    FolderPath(Excerpt),
    LongPath,
    Conflict {
        path: Excerpt,
        first: usize,
    },
    RealTime,
    UnknownType(Excerpt),
    Number {
        quantity: Quantity,
        text: Excerpt,
        fault: NumberFault,
    },
    BudgetOverPeriod {
        c: Excerpt,
        t: Excerpt,
    },
    Cpus(Excerpt),
    UnknownFlag(char),
    IoPriority(Excerpt),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NumberFault {
    Missing,
    NotANumber,
    Comma,
    Negative,
    Zero,
    TooSmall,
    TooLarge,
}

impl Display for Error {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.problem {
            Problem::TooLarge => write!(
                f,
                "the table is over {} MiB; check that this is the right file, or remove lines",
                MAX_TABLE_SIZE >> 20
            ),
            Problem::NotText => f.write_str(
                "the table is not text, as it holds zero bytes; check that this is the right \
                 file, and save it as plain UTF-8",
            ),
            Problem::TooManyErrors { line } => write!(
                f,
                "too many errors, so reading stopped at line {line}; check that this is a spec table"
            ),
            Problem::Encoding => {
                f.write_str("the line is neither UTF-8 nor UTF-16; save the file as UTF-8")
            }
            Problem::NoColons => write!(
                f,
                "the line has no colons; {FORMAT}, or start a comment with #"
            ),
            Problem::MissingField(name) => write!(f, "{name}: the field is missing; {FORMAT}"),
            Problem::TooManyFields(found) => {
                write!(f, "the line has {found} fields, not 5 to 7; {FORMAT}")
            }
            Problem::RelativePath(path) => write!(
                f,
                "pathname: {path} is not an absolute path; give the program's whole path in the \
                 guest, starting with /"
            ),
            Problem::FolderPath(path) => write!(
                f,
                "pathname: {path} is a folder; name the program's own file"
            ),
            Problem::LongPath => write!(
                f,
                "pathname: it is over {MAX_PATH} bytes; use a shorter path"
            ),
            Problem::Conflict { path, first } => write!(
                f,
                "pathname: {path} has a different spec on line {first}; remove one of the two lines"
            ),
            Problem::Cpus(text) => write!(
                f,
                "C: {text} is not a number of CPUs; write 1 to {} before the x, as in 2x32",
                redline_abi::layout::MAX_CPUS
            ),
            Problem::RealTime => f.write_str(
                "type: there is no real-time class RT; use Iact, and leave out flag R if the \
                 reservation must never be revoked",
            ),
            Problem::UnknownType(text) => {
                write!(
                    f,
                    "type: {text} is not a type; use Iact (interactive) or BE (best-effort)"
                )
            }
            Problem::Number {
                quantity,
                text,
                fault,
            } => {
                let Quantity {
                    name,
                    unit_name,
                    unit,
                    min,
                    max,
                    ..
                } = quantity;
                let [min, max] = [min, max].map(|limit| limit.0 as f64 / unit.0 as f64);
                let cause = match fault {
                    NumberFault::Missing => "gives no value",
                    NumberFault::NotANumber => "is not a decimal number",
                    NumberFault::Comma => "has a comma, where only a decimal point can be",
                    NumberFault::Negative => "is negative",
                    NumberFault::Zero => "is zero",
                    NumberFault::TooSmall => "is too small",
                    NumberFault::TooLarge => "is too large",
                };
                write!(
                    f,
                    "{name}: {text} {cause}; give {unit_name} from {min} to {max}"
                )
            }
            Problem::BudgetOverPeriod { c, t } => write!(
                f,
                "C: {c} is more than the period T, {t}; lower C or raise T, or swap them if they \
                 are the wrong way round"
            ),
            Problem::UnknownFlag(letter) => write!(
                f,
                "flags: {letter:?} is not a flag; use I (inherited), R (revocable), both, or -"
            ),
            Problem::IoPriority(text) => write!(
                f,
                "io: {text} is not a priority; give a whole number from 0 (first) to 7, or -"
            ),
        }
    }
}

/// The user's text in a message: quoted, short, and safe to send to a terminal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Excerpt(String);

impl From<&str> for Excerpt {
    fn from(text: &str) -> Self {
        let mut characters = text.chars();
        let mut excerpt: String = characters.by_ref().take(80).collect();
        excerpt.extend(characters.next().map(|_| '…'));
        Self(excerpt)
    }
}

impl Display for Excerpt {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for character in self.0.chars() {
            if character.is_control() {
                write!(f, "{}", character.escape_default())?;
            } else {
                f.write_char(character)?;
            }
        }
        f.write_char('"')
    }
}
