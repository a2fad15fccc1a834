//! The experiments on what real programs and their calls cost, in both modes.

use super::*;
use crate::workloads::{jobs, network};

pub const JOBS: Experiment = Experiment {
    name: "jobs-default",
    title: "Everyday jobs",
    method: "Twelve jobs of the host's own programs run under --host, with their data on the guest's disk, \
             in turns with one of the host's cores. Each is timed twice with warm caches.",
    workload: &jobs::Jobs {
        worst: f64::INFINITY,
    },
    target: at_most(4.0),
    rounds: 1,
    quick: false,
    ..ALONE
};

pub const JOBS_UNIKERNEL: Experiment = Experiment {
    name: "jobs-unikernel",
    method: "The same under --unikernel. No job may take over 5 times as long as on Linux.",
    workload: &jobs::Jobs { worst: 5.0 },
    systems: &[UNIKERNEL],
    target: at_most(2.0),
    ..JOBS
};

pub const TWO_COMPILERS: Experiment = Experiment {
    name: "jobs-two-cpus",
    title: "Two compile jobs",
    method: "Two jobs each compile a small program three times, on one CPU and then on two. The compiler \
             is on the guest's disk.",
    workload: &jobs::TwoCompilers { on_disk: true },
    systems: &[REDLINE, UNIKERNEL, LINUX],
    target: at_least(1.6),
    ..JOBS
};

pub const TWO_COMPILERS_ON_HOST: Experiment = Experiment {
    name: "jobs-two-cpus-host",
    method: "The same under --host, where the monitor's file server needs a core as well.",
    workload: &jobs::TwoCompilers { on_disk: false },
    systems: &[REDLINE, UNIKERNEL],
    ..TWO_COMPILERS
};

pub const CALL: Experiment = Experiment {
    name: "speed-unikernel-call",
    title: "A null system call under --unikernel",
    method: "getppid, in both modes and on Linux.",
    workload: &speed::Cost(Operation::NullCall),
    systems: &[UNIKERNEL, REDLINE, LINUX],
    target: bounds(None, Some(0.1), Some(REDLINE)),
    ..SPEED
};

pub const SERVER_RATE: Experiment = Experiment {
    name: "server-rate",
    title: "A server's greatest rate",
    method: "The Redis of the server experiment answers 50 clients on the host, each of which asks \
             again as soon as it has its answer, for 2 s.",
    workload: &network::Rate,
    systems: &[UNIKERNEL, REDLINE, LINUX],
    target: bounds(Some(0.5), None, Some(LINUX)),
    ..JOBS
};
