//! What the benchmarks ask of the `probe` program, and what it answers.
//!
//! The program takes one [`Task`] as JSON. It is static, and runs the same in the guest and on the
//! host. Points in time are seconds of `CLOCK_MONOTONIC`.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

/// The exit status when Linux does not permit a program's [`Policy`].
pub const NOT_PERMITTED: u8 = 3;

/// What the program does. Unless it says otherwise, it prints a list of [`Point`]s as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Task {
    /// Runs other programs as the steps say, and prints their [`Outputs`].
    RunSteps(Vec<Step>),
    /// Prints a line, and wakes every 10 ms until SIGTERM. Gives how late, in µs, at each time
    /// that it was due.
    Tick,
    /// The same, but it waits in `poll` for a `timerfd`.
    TickByPoll,
    /// Two threads each work for 24 ms of every 40. Gives the percentage of frames on time.
    Mix { seconds: f64 },
    /// Touches so many MiB of fresh memory, evenly over that time, and spins in between. It prints
    /// a line first, and gives 0 when it starts and 1 when it ends.
    Grow { mib: u32, seconds: f64 },
    /// Listens on a Unix socket, prints a line, and works for 3 ms on each request of one client.
    Help,
    /// Makes a request of [`Task::Help`] every 40 ms, and waits for the answer in `read` or in `poll`.
    /// Gives the percentage of frames on time.
    Ask { seconds: f64, polls: bool },
    /// Spins. Gives its percentage of a CPU in each tenth of the time.
    Spin { seconds: f64 },
    /// Passes a byte around a ring of processes. Gives µs for each hop.
    Ring { tasks: u32, seconds: f64 },
    /// Saves 30 KB with `fsync` about once a second. Gives ms for each save.
    Save { seconds: f64 },
    /// Reads a file once from start to end, so many KiB at a time. Gives MB/s.
    Read { file: String, chunk_kib: usize },
    /// Fills memory, prints a line and sleeps. Gives the major faults that reading it back takes.
    Sleep { mib: u32, seconds: f64 },
    /// Gives the MiB that the processes of this name have in memory, five times a second.
    Watch { name: String, seconds: f64 },
    /// Gives ns for one operation, in each of several batches.
    Repeat { operation: Operation, batches: u32 },
    /// Gathers up to so many descriptors, timers, threads and the like, one kind after another,
    /// and makes the calls that deal with them all. It prints nothing, and is only for a guest.
    Hoard { most: u32 },
    /// Makes a KVM guest with memory and a vCPU, and runs nothing in it. One that is `furnished`
    /// also has what any device needs: an interrupt controller and an ioeventfd.
    CreateVm { furnished: bool },
    /// Serves [`Task::Client`]s on a port of the loopback, and prints a line once it listens. It
    /// ends when one tells it to, or after so long.
    Listen { port: u16, seconds: f64 },
    /// Waits for a server on a port of the loopback, and uses it.
    Client { port: u16, client: Client },
    /// Stores this number in the Redis server on a port of the loopback, and prints nothing.
    SetPhase { port: u16, phase: u8 },
}

/// What [`Task::Client`] does.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Client {
    /// Asks Redis for the phase at this rate, whether or not it has answered, until it goes. Gives
    /// each answer, and its µs since the request was due.
    OpenLoop { per_second: u32 },
    /// Has Redis answer so many connections for so long, each of which asks again as soon as it has its
    /// answer, and then ends it. Gives requests a second.
    ClosedLoop { connections: u32, seconds: f64 },
    /// Sends or receives one stream, until the server goes or for so long. Gives MB/s.
    Stream { sends: bool, seconds: f64 },
    /// Opens so many connections, and has a byte echoed twice on each. Gives the seconds.
    Hold { connections: u32 },
    /// Makes and resets connections as fast as it can, until the server goes. Gives how many a
    /// second.
    Churn,
}

/// What [`Task::Repeat`] times.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Operation {
    /// A step of integer arithmetic on a table in the cache.
    Compute,
    /// `getppid`.
    NullCall,
    /// `clock_gettime`.
    ReadClock,
    /// The first write to a page, going through fresh memory in order.
    Touch,
}

/// A value, and when it was taken.
pub type Point = (f64, f64);

/// One step of [`Task::RunSteps`]. Those that hold a name mean the program of that name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    /// Start it.
    Start(Program),
    /// Wait so many seconds.
    Pause(f64),
    /// Wait for its first line of output.
    Ready(String),
    /// Wait for its end.
    Wait(String),
    /// Send it SIGTERM, and wait for its end.
    Stop(String),
}

/// A program to run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Program {
    /// What the steps call it.
    pub name: String,
    /// Its file, and its arguments.
    pub command: Vec<String>,
    /// Its output goes to standard error as it comes, instead of into the [`Outputs`].
    pub live: bool,
    /// How Linux is to schedule it.
    pub policy: Policy,
    /// The CPUs that it may use, if it is confined.
    pub cpus: Option<Vec<usize>>,
}

/// One of Linux's ways to favour a task.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Policy {
    /// None.
    #[default]
    Default,
    /// Nice -20.
    Nice,
    /// `SCHED_FIFO`.
    Fifo,
    /// `SCHED_FIFO`, the real-time I/O class, and its executable locked in memory.
    Tuned,
    /// `SCHED_DEADLINE` with this C and T, in ms.
    Deadline(u32, u32),
}

/// The programs that were waited for, by name.
pub type Outputs = BTreeMap<String, Output>;

/// What a program did.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Output {
    /// From its start until its end was noticed.
    pub span: Range<f64>,
    /// The last line that it printed.
    pub last_line: String,
}
