//! The experiments on a desktop of the host's own programs.

use super::*;
use crate::workloads::desktop;

pub const DRAGGING: Experiment = Experiment {
    name: "desktop",
    title: "Figure 6: dragging a window",
    method: "mplayer plays H.264 under Xorg and Openbox, while a pointer in the monitor's window drags an xterm \
             in circles for 20 s. On Linux the three draw on Xvfb, and all four have SCHED_FIFO.",
    paper: Some("On Linux, dragging a window made the frame rate erratic. Redline's held."),
    workload: &desktop::Movie::BesideDragging,
    systems: &[REDLINE, CONTROL, FIFO, UNIKERNEL],
    target: at_least(99.0),
    quick: false,
    ..COMPARED
};

pub const SOUND: Experiment = Experiment {
    name: "desktop-sound",
    title: "A film with sound",
    method: "The same mplayer plays through ALSA for 20 s, beside the bombs of Figure 7, make -j32, two readers \
             and two writers, on the hdd model. On Linux it has no sound card, and the bombs fit in memory.",
    paper: None,
    workload: &desktop::Movie::BesideLoad,
    ..DRAGGING
};

pub const TYPING: Experiment = Experiment {
    name: "desktop-keys",
    title: "Typing",
    method: "Keys are typed at bash in xterm, for 20 s on an idle desktop and for 20 s under that load.",
    workload: &desktop::Typing,
    target: at_most(2.0),
    ..SOUND
};

pub const BROWSER: Experiment = Experiment {
    name: "desktop-firefox",
    title: "§8.2: starting Firefox",
    method: "Firefox starts from the hdd model with a new profile and shows a local page, in an idle guest and in \
             one with the bombs of Figure 7. It is given 110 s.",
    paper: Some("Firefox was ready in 30 s on Redline, and took over 4 minutes on Linux."),
    workload: &desktop::Browser,
    systems: &[REDLINE, CONTROL],
    ..TYPING
};
