//! The Redline monitor: runs one Linux program in a KVM guest under Redline's kernel.

mod audio;
mod bench;
mod builtin;
mod cli;
mod configure;
mod descriptors;
mod disk;
mod display;
mod doctor;
mod elf;
mod failure;
mod hints;
mod host_settings;
mod input;
mod mailbox;
mod network;
mod output_file;
mod records;
mod report;
mod root;
mod run;
mod sandbox;
mod shares;
mod spec_table;
mod streams;
mod suggest;
mod supervisor;
mod terminal;
mod trace;
mod user;
mod vm;

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::Parser;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use signal_hook::consts::SIGXFSZ;

use crate::cli::{Cli, SpecCommand, Subcommand};
use crate::failure::{Context, Result, status};

fn main() -> ExitCode {
    failure::report_panics();
    let status = match Cli::try_parse() {
        Ok(cli) => execute(cli).unwrap_or_else(|failure| failure.report()),
        Err(mut usage) => {
            suggest_dashes(&mut usage);
            // There is nowhere to say that this failed.
            let _ = usage.print();
            if usage.use_stderr() { status::FAULT } else { 0 }
        }
    };
    status.into()
}

/// A stray word is most often a program that lacks the `--` before it.
fn suggest_dashes(usage: &mut clap::Error) {
    let stray = usage
        .get(ContextKind::InvalidArg)
        .or(usage.get(ContextKind::InvalidSubcommand));
    if matches!(
        usage.kind(),
        ErrorKind::UnknownArgument | ErrorKind::InvalidSubcommand | ErrorKind::ArgumentConflict
    ) && stray.is_some_and(|word| !word.to_string().starts_with('-'))
    {
        let tip = "to run a program, put -- before it".into();
        usage.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip]));
    }
}

/// Returns the exit status.
fn execute(cli: Cli) -> Result<u8> {
    // A write past `ulimit -f` then fails like any other, instead of killing the monitor.
    signal_hook::flag::register(SIGXFSZ, Arc::<AtomicBool>::default()).cannot("catch signals")?;
    match cli.subcommand {
        None => run::run(&cli.run),
        Some(Subcommand::Export { dir }) => builtin::export(&dir).map(|()| 0),
        Some(Subcommand::Spec(SpecCommand::Check { file })) => spec_table::check(&file).map(|()| 0),
        Some(Subcommand::Bench(options)) => bench::bench(options),
        Some(Subcommand::Spec(SpecCommand::Suggest(options))) => suggest::suggest(*options),
        Some(Subcommand::Doctor) => doctor::doctor().map(|()| 0),
    }
}
