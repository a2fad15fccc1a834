//! The memory policy on a virtual clock.

mod allocation;
mod growth;
mod protection;
mod reclaim;
mod reserve;

use redline_policy::memory::Mechanisms;

const ALL_ON: Mechanisms = Mechanisms {
    protection: true,
    reserve: true,
    speed_bumps: true,
};
