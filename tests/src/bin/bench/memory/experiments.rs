//! The experiments, as data.

/// One workload on the `hdd` model. It runs under Redline, and with `--disable all`.
pub struct Experiment {
    pub name: &'static str,
    pub memory: &'static str,
    pub probe: Probe,
    pub bomb: Bomb,
    /// It also runs with only this mechanism off.
    pub without: Option<&'static str>,
}

/// What is measured.
#[derive(Clone, Copy)]
pub enum Probe {
    /// The player at 5:30, from before the bomb starts until after it ends.
    Player,
    /// The same, with a fork bomb, readers and writers added once the memory bomb is at full size.
    PlayerBesideEverything,
    /// A second bomb like the first, but at 10:100, which starts when the first is at full size.
    Newcomer,
    /// A task at 5:100 with this π, which fills 64 MiB, maps the clip, and sleeps for 30 s.
    Sleeper { protection_s: Option<u32> },
}

#[derive(Clone, Copy)]
pub struct Bomb {
    pub tasks: u32,
    pub size_mib: u32,
    /// Its tasks inherit 10:100, as in Figure 7. Otherwise they are best-effort.
    pub interactive: bool,
    /// How long it runs at full size.
    pub seconds: u32,
}

/// That of Figure 7.
const FOUR: Bomb = Bomb {
    tasks: 4,
    size_mib: 300,
    interactive: false,
    seconds: 25,
};

const fn beside_four(name: &'static str, probe: Probe) -> Experiment {
    Experiment {
        name,
        memory: "1G",
        probe,
        bomb: FOUR,
        without: None,
    }
}

pub const EXPERIMENTS: &[Experiment] = &[
    Experiment {
        without: Some("reserve"),
        ..beside_four("memory-player-4-be", Probe::Player)
    },
    Experiment {
        bomb: Bomb {
            interactive: true,
            ..FOUR
        },
        without: Some("reserve"),
        ..beside_four("memory-player-4-iact", Probe::Player)
    },
    // In 1 GiB the two bombs of Figure 9 would both fit. The first is stopped when the second ends.
    Experiment {
        name: "memory-newcomer",
        memory: "768M",
        probe: Probe::Newcomer,
        bomb: Bomb {
            tasks: 1,
            size_mib: 500,
            interactive: false,
            seconds: 600,
        },
        without: Some("speed-bump"),
    },
    beside_four(
        "memory-sleeper-protected",
        Probe::Sleeper { protection_s: None },
    ),
    beside_four(
        "memory-sleeper-expired",
        Probe::Sleeper {
            protection_s: Some(2),
        },
    ),
    beside_four("memory-everything", Probe::PlayerBesideEverything),
];
