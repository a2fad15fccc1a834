//! The experiments in which the guest uses the host's files and ports.

use redline_probe::Client;

use super::*;
use crate::workloads::network;

pub const HOST_READ: Experiment = Experiment {
    name: "host-read-1m",
    title: "Reading a shared file",
    method: "One task reads 512 MiB that the host has cached, once, 1 MiB at a time.",
    workload: &disk::SharedReads {
        mib: 512,
        chunk_kib: 1024,
    },
    target: bounds(Some(0.5), None, Some(LINUX)),
    quick: false,
    ..SPEED
};

pub const HOST_START: Experiment = Experiment {
    name: "host-start",
    title: "Starting on the host's files",
    method: "redline-vmm --host -- true, in turns with redline-vmm -- busybox true, and with \
             true on Linux.",
    workload: &monitor::HostStartUp,
    target: at_most(2.0),
    quick: false,
    ..ALONE
};

pub const HOST_READ_128K: Experiment = Experiment {
    name: "host-read-128k",
    method: "The same, 128 KiB at a time, as cat does.",
    workload: &disk::SharedReads {
        mib: 512,
        chunk_kib: 128,
    },
    ..HOST_READ
};

pub const HOST_READ_8K: Experiment = Experiment {
    name: "host-read-8k",
    method: "The same, 8 KiB at a time, as a buffered stream does.",
    workload: &disk::SharedReads {
        mib: 512,
        chunk_kib: 8,
    },
    target: None,
    ..HOST_READ
};

pub const HOST_PLAYER: Experiment = Experiment {
    name: "host-player",
    title: "Playing from a shared folder",
    method: "The player reads its clip from a share, while nine tasks read 100 MiB each and two \
             rewrite 200 MiB each on that share for 20 s. No reader may be starved. The readers \
             use O_DIRECT, which on Linux goes to the disk, and in the guest to the host's cache.",
    workload: &Playing {
        player: Player::FromShare,
        ..beside(&[readers(9), WRITERS], 20.0)
    },
    quick: false,
    systems: &[REDLINE, CONTROL, LINUX, FIFO, UNIKERNEL],
    ..COMPARED
};

pub const SERVER: Experiment = Experiment {
    name: "server",
    title: "A server's tail latency",
    method: "Redis runs at 5:10. A client on the host sends it 1,000 requests a second, and counts \
             from when each was due: for 20 s on an idle guest, and for 20 s beside the bombs of \
             Figure 7, 50 spinners, four readers, two writers and a best-effort bulk transfer. On \
             Linux all but the clients share one core, and the bombs fit in memory. For every \
             system the client runs under SCHED_FIFO, if the host permits that.",
    workload: &network::Tail {
        per_second: 1000,
        loads: &[
            memory_bombs(None),
            Load::spinners(50, None),
            readers(4),
            WRITERS,
            Load::Served(Client::Stream {
                sends: true,
                seconds: 600.0,
            }),
        ],
        seconds: 20.0,
    },
    systems: &[REDLINE, CONTROL, LINUX, FIFO, UNIKERNEL],
    target: at_most(2.0),
    quick: false,
    ..COMPARED
};

pub const SERVER_FLOOD: Experiment = Experiment {
    name: "server-flood",
    title: "A flood of connections",
    method: "The player runs at 5:30 for 20 s, while a client on the host makes and resets \
             connections to a best-effort server as fast as it can.",
    workload: &beside(&[Load::Served(Client::Churn)], 20.0),
    systems: &[REDLINE, CONTROL, LINUX, UNIKERNEL],
    target: at_least(100.0),
    ..SERVER
};

pub const SERVER_CONNECTIONS: Experiment = Experiment {
    name: "server-connections",
    title: "10,000 open connections",
    method: "A client on the host opens 1,000 or 10,000 connections, one after another, and has a \
             byte echoed twice on each.",
    workload: &network::Connections,
    systems: &[REDLINE, LINUX],
    target: at_most(10.0),
    rounds: 3,
    ..SERVER
};

pub const STREAM_IN: Experiment = Experiment {
    name: "server-stream-in",
    title: "One stream",
    method: "A client on the host sends to a best-effort server for 2 s, 1 MiB at a time. On Linux \
             that goes over the loopback.",
    workload: &network::Stream { is_inbound: true },
    target: bounds(Some(0.25), None, Some(LINUX)),
    ..SERVER_CONNECTIONS
};

pub const STREAM_OUT: Experiment = Experiment {
    name: "server-stream-out",
    method: "The same, but the server sends.",
    workload: &network::Stream { is_inbound: false },
    ..STREAM_IN
};
