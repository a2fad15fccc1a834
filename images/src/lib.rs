//! The programs and the clip in the default root file system.
//!
//! The programs are in `src/bin`. This library holds the clip, and what the programs share with
//! each other and with the benchmarks that read their figures.

pub mod barrier;
pub mod clip;
pub mod clock;
pub mod framebuffer;
pub mod load_options;
pub mod process;
pub mod stats;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Result, anyhow};

/// Where the player's sound goes.
pub const SOUND_DEVICE: &str = "/dev/snd/pcmC0D0p";

/// The main function of the program `name`. Its `options` are `None` if the user asked for help.
pub fn main<T>(
    name: &str,
    usage: &str,
    options: Result<Option<T>, lexopt::Error>,
    run: impl FnOnce(&T) -> Result<()>,
) -> ExitCode {
    let result = match options {
        Ok(Some(options)) => run(&options),
        Ok(None) => writeln!(io::stdout(), "{usage}").map_err(Into::into),
        Err(error) => Err(anyhow!("{error}; see {name} --help")),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    eprintln!("{name}: {error:#}");
    ExitCode::FAILURE
}
