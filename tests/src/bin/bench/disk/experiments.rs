//! The experiments, as data.

/// One workload. It runs twice: under Redline, and with `--disable all`.
pub struct Experiment {
    pub name: &'static str,
    pub model: &'static str,
    pub probe: Probe,
    pub hog: Hog,
}

/// What is measured.
#[derive(Clone, Copy)]
pub enum Probe {
    /// The player at 5:30, on a clip so long that every frame comes from the disk. The hog starts
    /// a second after it.
    Player { seconds: u32 },
    /// An editor at 5:100 that saves 30 KB with `fsync` so many times.
    Saves { count: u32 },
    /// The hog's rate, against the control's.
    ControlRate,
    /// The hog's rate, against its rate on the host.
    HostRate,
}

/// Best-effort tasks, each with a file of its own.
#[derive(Clone, Copy)]
pub struct Hog {
    pub tasks: u32,
    pub file_mib: u32,
    /// They read so much at a time with O_DIRECT. Without this they rewrite their files.
    pub chunk_mib: Option<u32>,
    pub seconds: u32,
}

/// Those of Figure 10.
const READERS: Hog = Hog {
    tasks: 9,
    file_mib: 100,
    chunk_mib: Some(20),
    seconds: 20,
};
const REWRITERS: Hog = Hog {
    tasks: 2,
    file_mib: 200,
    chunk_mib: None,
    seconds: 20,
};
const ONE_READER: Hog = Hog {
    tasks: 1,
    file_mib: 512,
    chunk_mib: Some(1),
    seconds: 10,
};

const fn on_hdd(name: &'static str, probe: Probe, hog: Hog) -> Experiment {
    Experiment {
        name,
        model: "hdd",
        probe,
        hog,
    }
}

pub const EXPERIMENTS: &[Experiment] = &[
    on_hdd(
        "disk-player-9-readers",
        Probe::Player { seconds: 20 },
        READERS,
    ),
    on_hdd("disk-save-2-writers", Probe::Saves { count: 15 }, REWRITERS),
    on_hdd("disk-rate-9-readers", Probe::ControlRate, READERS),
    on_hdd("disk-rate-2-writers", Probe::ControlRate, REWRITERS),
    Experiment {
        name: "disk-direct-reads",
        model: "none",
        probe: Probe::HostRate,
        hog: ONE_READER,
    },
];
