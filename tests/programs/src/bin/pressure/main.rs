//! Uses memory in the ways that its arguments list, in order, and checks all that it reads back.
//!
//! | step | what it does |
//! |---|---|
//! | `hold=MIB` | fills so much new memory |
//! | `map=FILE` | maps a file and reads it |
//! | `read=FILE` | reads a file |
//! | `check` | reads what it holds and maps, and prints the major faults that this took |
//! | `sleep=SECONDS` | sleeps |
//! | `squeeze=SECONDS` | waits for a child that cycles through more than all memory for so long |
//! | `[ PROGRAM ARG... ]` | runs a program, and waits for it however it ends |
//! | `case=NAME` | runs one of `integrity.rs` in a child, and checks that nothing has leaked |
//! | `tables`, `areas`, `pipes`, `records`, `forks` | the bombs of `bombs.rs` |

mod bombs;
mod integrity;
mod region;
mod system;

use std::fs::File;
use std::process::Command;
use std::time::Duration;
use std::{env, io, thread};

use libc::{MAP_PRIVATE, PROT_READ};

use crate::region::{PAGES_PER_MIB, Region};
use crate::system::{major_faults, meminfo, squeeze};

fn main() {
    assert!(
        meminfo(&["MemTotal"]) <= 1 << 20,
        "this program is for guests of at most 1 GiB"
    );
    let mut held: Vec<(Region, u64)> = Vec::new();
    let mut steps = env::args().skip(1);
    while let Some(step) = steps.next() {
        let (name, value) = step.split_once('=').unwrap_or((&step, ""));
        let seconds = || Duration::from_secs_f64(value.parse().unwrap());
        let mut hold = |region: Region| held.push((region, region.checksum()));
        match name {
            "hold" => {
                hold(Region::private(value.parse::<usize>().unwrap() * PAGES_PER_MIB).fill(1))
            }
            "map" => hold(Region::of_file(
                &File::open(value).unwrap(),
                PROT_READ,
                MAP_PRIVATE,
            )),
            "read" => _ = io::copy(&mut File::open(value).unwrap(), &mut io::sink()).unwrap(),
            "check" => check(&held),
            "sleep" => thread::sleep(seconds()),
            "squeeze" => squeeze(seconds()),
            "[" => run(&mut steps),
            "case" => integrity::run(value),
            "tables" => bombs::tables(),
            "areas" => bombs::areas(),
            "pipes" => bombs::pipes(),
            "records" => bombs::records(),
            "forks" => bombs::forks(),
            _ => panic!("{step} is not a step"),
        }
    }
}

/// The count runs from the last check, so it covers the code and the stack of a waking task too.
fn check(held: &[(Region, u64)]) {
    use std::sync::atomic::AtomicU64;
    use std::sync::atomic::Ordering::Relaxed;
    static COUNTED: AtomicU64 = AtomicU64::new(0);
    for (region, checksum) in held {
        assert_eq!(region.checksum(), *checksum, "{region:x?} has changed");
    }
    let faults = major_faults() - COUNTED.load(Relaxed);
    println!("major faults: {faults}");
    COUNTED.store(major_faults(), Relaxed);
}

/// Runs the words up to the matching `]`.
fn run(steps: &mut impl Iterator<Item = String>) {
    let mut depth = 1;
    let mut words = steps.take_while(|word| {
        depth += i32::from(word == "[") - i32::from(word == "]");
        depth > 0
    });
    Command::new(words.next().unwrap())
        .args(words)
        .status()
        .unwrap();
}
