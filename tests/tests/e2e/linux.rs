//! The host's Linux is the oracle: the same program must do the same there and in the guest.

use redline_tests::{Fixture, Guest, in_own_network};

/// Runs a program of the fixture on both, and compares. On the host it must end with `status`.
fn compare(program: &str, arguments: &[&str], status: i32) {
    let fixture = Fixture::default();
    redline_tests::compare(Guest::default(), &fixture.path, program, arguments, status);
}

/// A test for each group in `tests/programs/src/bin/cases` but `large` and `sockets`.
macro_rules! probes {
    ($($group:ident),+) => {$(
        #[test]
        fn $group() {
            compare("cases", &[stringify!($group)], 0);
        }
    )+};
}

probes![
    crashes, crowds, events, exec, files, futexes, mappings, meeting, memory, names, pipes,
    processes, random, resources, servers, sharing, signals, terminals, threads, time, vectors,
    watching, writing, aio, mqueues, splicing, system_v
];

/// It uses the loopback device, which a host may have left down.
#[test]
fn sockets() {
    in_own_network(|| compare("cases", &["sockets"], 0));
}

/// A test for each script in `scripts`, with the status that it ends with.
macro_rules! scripts {
    ($($name:ident: $status:literal),+) => {$(
        #[test]
        fn $name() {
            let script = include_str!(concat!("scripts/", stringify!($name), ".sh"));
            compare("busybox", &["sh", "-c", script, "sh"], $status);
        }
    )+};
}

scripts![pipelines: 3, subshells: 0, jobs: 0, traps: 143, utilities: 0];
