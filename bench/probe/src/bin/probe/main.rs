//! Carries out one [`Task`], given as JSON.

mod cost;
mod helper;
mod hoard;
mod load;
mod network;
mod runner;

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use redline_images::clock;
use redline_probe::{NOT_PERMITTED, Point, Task};
use serde::Serialize;

fn main() -> ExitCode {
    let Err(error) = run() else {
        return ExitCode::SUCCESS;
    };
    eprintln!("probe: {error:#}");
    match error.is::<runner::NotPermitted>() {
        true => NOT_PERMITTED.into(),
        false => ExitCode::FAILURE,
    }
}

fn run() -> Result<()> {
    let argument = std::env::args().nth(1).context("give a task as JSON")?;
    let points: Vec<Point> = match serde_json::from_str(&argument)? {
        Task::RunSteps(steps) => return print(runner::run(steps)?),
        Task::Hoard { most } => return hoard::all(most as usize),
        Task::CreateVm { furnished } => return cost::create_vm(furnished),
        Task::Listen { port, seconds } => return network::listen(port, seconds),
        Task::SetPhase { port, phase } => return network::set_phase(port, phase),
        Task::Client { port, client } => network::client(port, client)?,
        Task::Help => return helper::help(),
        Task::Ask { seconds, polls } => helper::ask(seconds, polls)?,
        Task::Tick => load::tick(sleep_until),
        Task::TickByPoll => load::tick_by_poll()?,
        Task::Mix { seconds } => load::mix(seconds),
        Task::Grow { mib, seconds } => load::grow(mib, seconds)?,
        Task::Spin { seconds } => load::spin(seconds),
        Task::Save { seconds } => load::save(seconds)?,
        Task::Sleep { mib, seconds } => load::sleep(mib, seconds)?,
        Task::Watch { name, seconds } => load::watch(&name, seconds)?,
        Task::Read { file, chunk_kib } => cost::read(&file, chunk_kib)?,
        Task::Ring { tasks, seconds } => cost::ring(tasks, seconds)?,
        Task::Repeat { operation, batches } => cost::repeat(operation, batches)?,
    };
    print(points)
}

fn print(result: impl Serialize) -> Result<()> {
    println!("{}", serde_json::to_string(&result)?);
    Ok(())
}

fn now() -> f64 {
    clock::now().as_secs_f64()
}

fn sleep_until(time: f64) {
    clock::sleep_until(Duration::from_secs_f64(time));
}

/// Turns the result of a system call into an error, if it is one.
fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    match result < T::default() {
        true => Err(io::Error::last_os_error()),
        false => Ok(result),
    }
}
