//! Probes of the Linux interface, which must print the same on the host and in the guest.
//!
//! `cases GROUP` or `cases GROUP::CASE` runs each matching case in a process of its own. The
//! working folder must hold the tests' fixture, and a second argument names a case to leave out.
//! `cases echo ...` is what the `exec` cases execute,
//! and `cases wait` prints a line and waits for the end of its input.
//! The groups in [`GUEST_GROUPS`] are the exception: they assert what only a guest does.

mod aio;
mod confinement;
mod crashes;
mod crowds;
mod events;
mod exec;
mod files;
mod futexes;
mod ipc_limits;
mod large;
mod limits;
mod mappings;
mod meeting;
mod memory;
mod mounts;
mod mqueues;
mod names;
mod pipes;
mod processes;
mod random;
mod resources;
mod scratch;
mod servers;
mod sharing;
mod signals;
mod sockets;
mod splicing;
mod support;
mod system_v;
mod terminals;
mod threads;
mod time;
mod unikernel;
mod users;
mod vectors;
mod watching;
mod writing;

use std::env;
use std::process::ExitCode;

use crate::support::{Case, Status, in_child};

const GROUPS: &[(&str, &[Case])] = &[
    ("aio", aio::CASES),
    ("crashes", crashes::CASES),
    ("crowds", crowds::CASES),
    ("events", events::CASES),
    ("exec", exec::CASES),
    ("files", files::CASES),
    ("futexes", futexes::CASES),
    ("large", large::CASES),
    ("mappings", mappings::CASES),
    ("meeting", meeting::CASES),
    ("memory", memory::CASES),
    ("mqueues", mqueues::CASES),
    ("names", names::CASES),
    ("pipes", pipes::CASES),
    ("processes", processes::CASES),
    ("random", random::CASES),
    ("resources", resources::CASES),
    ("servers", servers::CASES),
    ("sharing", sharing::CASES),
    ("signals", signals::CASES),
    ("sockets", sockets::CASES),
    ("splicing", splicing::CASES),
    ("system_v", system_v::CASES),
    ("terminals", terminals::CASES),
    ("threads", threads::CASES),
    ("time", time::CASES),
    ("vectors", vectors::CASES),
    ("watching", watching::CASES),
    ("writing", writing::CASES),
];

const GUEST_GROUPS: &[(&str, &[Case])] = &[
    ("confinement", confinement::CASES),
    ("ipc_limits", ipc_limits::CASES),
    ("limits", limits::CASES),
    ("mounts", mounts::CASES),
    ("unikernel", unikernel::CASES),
    ("users", users::CASES),
    ("vast", limits::VAST),
];

fn main() -> ExitCode {
    let wanted = env::args().nth(1).expect("name a group or a case");
    if wanted == "echo" {
        exec::echo();
        return ExitCode::SUCCESS;
    }
    if wanted == "wait" {
        println!();
        std::io::read_to_string(std::io::stdin()).unwrap();
        return ExitCode::SUCCESS;
    }
    support::reset_signals();
    let mut statuses = Vec::new();
    let guest_groups = GUEST_GROUPS.iter().filter(|_| support::is_guest());
    for &(group, cases) in GROUPS.iter().chain(guest_groups) {
        for &(case, run) in cases {
            let name = format!("{group}::{case}");
            if wanted == group && env::args().nth(2).as_ref() != Some(&name) || wanted == name {
                println!("== {name}");
                let status = in_child(run);
                println!("{status:?}");
                statuses.push(status);
            }
        }
    }
    assert!(!statuses.is_empty(), "there is no case {wanted}");
    ExitCode::from(u8::from(
        statuses.iter().any(|&status| status != Status::Exited(0)),
    ))
}
