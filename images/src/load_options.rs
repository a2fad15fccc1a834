//! The options that the bombs and the disk hog have in common.

use std::time::Duration;

use lexopt::prelude::*;
use lexopt::{Error, Parser};

use crate::clock;

/// What every load is told.
pub struct LoadOptions {
    /// How long it runs.
    pub duration: Duration,
    /// Whether it prints its statistics at the end.
    pub stats: bool,
}

impl LoadOptions {
    /// Reads the command line. Any other long option goes to `other` by its name, which says
    /// whether it knows it. Returns `None` if the user asked for help.
    pub fn parse(
        mut other: impl FnMut(&str, &mut Parser) -> Result<bool, Error>,
    ) -> Result<Option<Self>, Error> {
        let (mut duration, mut stats) = (Duration::from_secs(10), false);
        let mut parser = Parser::from_env();
        while let Some(argument) = parser.next()? {
            match argument {
                Long("duration") => duration = parser.value()?.parse_with(clock::parse_seconds)?,
                Long("stats") => stats = true,
                Long("help") | Short('h') => return Ok(None),
                Long(name) => {
                    let name = name.to_owned();
                    if !other(&name, &mut parser)? {
                        return Err(Long(&name).unexpected());
                    }
                }
                _ => return Err(argument.unexpected()),
            }
        }
        Ok(Some(Self { duration, stats }))
    }
}
