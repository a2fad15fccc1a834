//! A task cannot reach the kernel, the devices or another process's memory, or pass a limit.

use redline_tests::{Guest, is_emulated, program};

/// Runs a group of `tests/programs/src/bin/cases`, which makes its own assertions.
fn passes(group: &str) {
    passes_in(Guest::with_busybox(), group);
}

fn passes_in(guest: Guest, group: &str) {
    let mut guest = guest.file(&program("cases"), "/cases");
    if is_emulated() {
        guest = guest.option("--env", "REDLINE_EMULATED=1");
    }
    guest.run(&["/cases", group]).expect(0);
}

#[test]
fn a_task_reaches_nothing_but_its_own() {
    passes_in(Guest::with_busybox().unikernel(false), "confinement");
}

#[test]
fn a_task_that_shares_its_address_space_with_the_kernel_works_around_that() {
    passes_in(Guest::with_busybox().unikernel(true), "unikernel");
}

#[test]
fn a_task_can_reach_each_limit_and_not_pass_it() {
    passes("limits");
    passes("ipc_limits");
}

#[test]
fn a_user_cannot_meddle_with_another() {
    passes("users");
}

#[test]
fn mounts_do_as_they_are_told() {
    passes("mounts");
}
