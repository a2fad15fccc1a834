//! One line: `pathname:type:C:T:flags:pi:io`.

use alloc::vec::Vec;

use redline_abi::spec::{Class, Entry, Spec};
use redline_abi::time::Nanos;

use crate::error::Problem;
use crate::field::{self, Quantity};
use crate::text::trim;

/// What can surround a line that was copied from the paper or a spreadsheet, outermost first.
const BRACKETS: [(&str, &str); 9] = [
    ("\"", "\""),
    ("`", "`"),
    ("$", "$"),
    ("\\langle", "\\rangle"),
    ("\\text{", "}"),
    ("\u{27e8}", "\u{27e9}"),
    ("\u{2329}", "\u{232a}"),
    ("\u{3008}", "\u{3009}"),
    ("<", ">"),
];

/// Returns the entry of a good line, and reports everything that is wrong with a bad one.
pub fn parse(line: &str, report: &mut impl FnMut(Problem)) -> Option<Entry> {
    let line = trim(line);
    if line.is_empty() || line.starts_with('#') || line.starts_with("```") {
        return None;
    }
    let (path, fields) = split(line).map_err(&mut *report).ok()?;
    let at = |index: usize| fields.get(index).copied().unwrap_or_default();

    let path = field::path(path).map_err(&mut *report).ok();
    let class = field::class(at(0)).map_err(&mut *report).ok();
    let (cpus, c) = field::cpus(at(1));
    let cpus = cpus.map_err(&mut *report).ok();
    let mut time = |quantity: Quantity, text| match class {
        Some(Class::BestEffort) if field::is_unset(text) || text == "0" => Some(Nanos::ZERO),
        _ => quantity.parse(text).map_err(&mut *report).ok(),
    };
    let (budget, period) = (time(Quantity::C, c), time(Quantity::T, at(2)));
    let fits = budget
        .zip(period)
        .is_none_or(|(budget, period)| budget <= period);
    if !fits {
        report(Problem::BudgetOverPeriod {
            c: c.into(),
            t: at(2).into(),
        });
    }
    let flags = field::flags(at(3)).map_err(&mut *report).ok();
    let protection = optional(at(4), |text| Quantity::PI.parse(text))
        .map_err(&mut *report)
        .ok();
    let io_priority = optional(at(5), field::io_priority)
        .map_err(&mut *report)
        .ok();

    let spec = Spec {
        class: class?,
        budget: budget?,
        cpus: cpus?,
        period: period?,
        inherit: flags?.inherit,
        revocable: flags?.revocable,
        protection: protection?,
        io_priority: io_priority?,
    };
    fits.then_some(Entry { path: path?, spec })
}

fn optional<T>(
    text: &str,
    parse: impl Fn(&str) -> Result<T, Problem>,
) -> Result<Option<T>, Problem> {
    (!field::is_unset(text)).then(|| parse(text)).transpose()
}

/// Cuts a line into its path and its other fields, without brackets or comment.
fn split(line: &str) -> Result<(&str, Vec<&str>), Problem> {
    let path_end = path_end(line).ok_or(Problem::NoColons)?;
    let comment = line[path_end..]
        .find('#')
        .map_or(line.len(), |at| path_end + at);
    let (mut path, mut rest) = (trim(&line[..path_end]), trim(&line[path_end + 1..comment]));
    if line[..comment].contains(char::REPLACEMENT_CHARACTER) {
        return Err(Problem::Encoding);
    }
    for (open, close) in BRACKETS {
        if let Some(inner) = path.strip_prefix(open).zip(rest.strip_suffix(close)) {
            (path, rest) = (trim(inner.0), trim(inner.1));
        }
    }
    let mut fields: Vec<_> = rest.split(':').map(trim).collect();
    while fields.len() > 6 && fields.last() == Some(&"") {
        fields.pop();
    }
    let best_effort = matches!(field::class(fields[0]), Ok(Class::BestEffort));
    match fields.len() {
        4..=6 => Ok((path, fields)),
        1..4 if best_effort => Ok((path, fields)),
        found @ 1..4 => Err(Problem::MissingField(["C", "T", "flags"][found - 1])),
        found => Err(Problem::TooManyFields(found + 1)),
    }
}

/// A path may hold colons and `#`, so it ends at the first colon that a type follows. Failing
/// that the line is wrong anyway, and the first colon gives the best messages.
fn path_end(line: &str) -> Option<usize> {
    let mut colons = line.match_indices(':').map(|(at, _)| at);
    let before_type = colons.find(|&at| {
        let next = line[at + 1..].split([':', '#']).next().unwrap_or_default();
        field::class(trim(next)).is_ok()
    });
    before_type.or_else(|| line.find(':'))
}
