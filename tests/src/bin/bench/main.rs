//! The benchmarks: `bench [--list] [NAME...]`.
//!
//! Runs each experiment whose name starts with a NAME, or all of them, and prints Markdown tables.
//! The exit status is 1 if Redline misses a target. It finds the monitor and the test programs as
//! the end-to-end tests do.

mod cpu;
mod disk;
mod memory;
mod programs;

use std::env;
use std::process::ExitCode;

/// Each experiment runs under both: a name, and whether it is the control.
const KERNELS: [(&str, bool); 2] = [("Redline", false), ("`--disable all`", true)];

/// A table of experiments: their names, and how to run those that are wanted.
type Table = (Vec<&'static str>, fn(&dyn Fn(&str) -> bool) -> bool);

fn main() -> ExitCode {
    let names: Vec<String> = env::args().skip(1).collect();
    let tables: [Table; 4] = [
        (cpu::names().collect(), cpu::run),
        (memory::names().collect(), memory::run),
        (disk::names().collect(), disk::run),
        (programs::names().collect(), programs::run),
    ];
    let all = || tables.iter().flat_map(|(names, _)| names);
    if names == ["--list"] {
        all().for_each(|name| println!("{name}"));
        return ExitCode::SUCCESS;
    }
    let known = |start: &str| all().any(|name| name.starts_with(start));
    if let Some(name) = names.iter().find(|name| !known(name)) {
        eprintln!("bench: no experiment starts with {name}; usage: bench [--list] [NAME...]");
        return ExitCode::from(2);
    }

    let wanted = |name: &str| names.is_empty() || names.iter().any(|start| name.starts_with(start));
    let mut all_met = true;
    for (_, run) in tables
        .iter()
        .filter(|(names, _)| names.iter().any(|name| wanted(name)))
    {
        all_met &= run(&wanted);
        println!();
    }
    ExitCode::from(u8::from(!all_met))
}

fn verdict(valid: bool, control: bool, on_target: bool) -> &'static str {
    match (valid, control, on_target) {
        (false, ..) => "not comparable: the load fell short, or the probe missed it",
        (_, true, _) => "control",
        (.., true) => "on target",
        (.., false) => "**missed**",
    }
}
