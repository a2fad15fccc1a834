//! The experiments, as data.

/// One workload. It runs twice: under Redline, and with `--disable all`.
pub struct Experiment {
    pub name: &'static str,
    pub probe: Probe,
    pub bomb: Bomb,
}

/// The task that is measured.
#[derive(Clone, Copy)]
pub enum Probe {
    /// The player at 5:30, from before the bomb starts until after it ends.
    Player,
    /// The player at 5:30, from when the bomb reaches full size until after it ends.
    LatePlayer,
    /// A task at 1:10 that wakes every 10 ms while the bomb is at full size.
    Periodic { seconds: u32 },
    /// A task at 10:100 that sleeps and then spins, while the bomb is at full size.
    Spinner { sleep: u32, seconds: u32 },
}

#[derive(Clone, Copy)]
pub struct Bomb {
    pub tasks: u32,
    /// It inherits 10:100, as in Figure 5. Otherwise it is best-effort.
    pub interactive: bool,
    /// Its children wait until all exist. Otherwise each spins at once.
    pub barrier: bool,
    pub seconds: u32,
}

const fn best_effort(tasks: u32, seconds: u32) -> Bomb {
    Bomb {
        tasks,
        interactive: false,
        barrier: true,
        seconds,
    }
}

const fn interactive(tasks: u32, seconds: u32) -> Bomb {
    Bomb {
        interactive: true,
        ..best_effort(tasks, seconds)
    }
}

const fn at_once(bomb: Bomb) -> Bomb {
    Bomb {
        barrier: false,
        ..bomb
    }
}

const fn experiment(name: &'static str, probe: Probe, bomb: Bomb) -> Experiment {
    Experiment { name, probe, bomb }
}

pub const EXPERIMENTS: &[Experiment] = &[
    experiment("player-50-be", Probe::Player, best_effort(50, 30)),
    experiment("player-50-iact", Probe::Player, interactive(50, 30)),
    experiment("player-2000-be", Probe::Player, best_effort(2000, 30)),
    experiment("player-2000-iact", Probe::Player, interactive(2000, 30)),
    experiment(
        "at-once-50-iact",
        Probe::Player,
        at_once(interactive(50, 30)),
    ),
    // Its parent pays for 2,000 forks and fork windows out of 10% of the CPU.
    experiment(
        "at-once-2000-iact",
        Probe::Player,
        at_once(interactive(2000, 75)),
    ),
    experiment(
        "late-player-2000-iact",
        Probe::LatePlayer,
        interactive(2000, 30),
    ),
    experiment(
        "wakeup-2000",
        Probe::Periodic { seconds: 20 },
        best_effort(2000, 25),
    ),
    experiment(
        "share-50",
        Probe::Spinner {
            sleep: 1,
            seconds: 10,
        },
        best_effort(50, 13),
    ),
    experiment(
        "share-50-after-sleep",
        Probe::Spinner {
            sleep: 20,
            seconds: 10,
        },
        best_effort(50, 32),
    ),
];
