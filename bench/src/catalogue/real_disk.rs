//! The experiments on the host's real disk, where Linux can be measured too.

use super::*;

pub const PLAYER: Experiment = Experiment {
    name: "real-disk-player",
    title: "Nine bulk readers on the real disk",
    method: "Figure 10 with no disk model, for 12 s. The monitor reads its image through the host's cache, \
             while on Linux the readers and the player go to the disk.",
    workload: &Playing {
        player: Player::FromRealDisk,
        ..beside(&[readers(9)], 12.0)
    },
    systems: &[REDLINE, CONTROL, LINUX, TUNED, UNIKERNEL],
    quick: false,
    ..COMPARED
};

pub const SAVE: Experiment = Experiment {
    name: "real-disk-save",
    title: "Saving beside bulk writers on the real disk",
    method: "The saves of §8.3 with no disk model, for 10 s.",
    workload: &disk::Saves {
        is_real: true,
        load: WRITERS,
        seconds: 10.0,
    },
    target: None,
    ..PLAYER
};

pub const EVERYTHING: Experiment = Experiment {
    name: "real-disk-everything",
    title: "All bombs that Linux can be given",
    method: "The player runs for 12 s beside 50 spinners, two readers and two writers, with no disk model. \
             There are no memory bombs, since Linux would need swap or a cgroup that we do not set up.",
    workload: &Playing {
        player: Player::FromRealDisk,
        ..beside(&[Load::spinners(50, None), readers(2), WRITERS], 12.0)
    },
    target: at_least(99.0),
    ..PLAYER
};
