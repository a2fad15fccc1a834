//! The memory policy on a virtual clock.

mod ladder;
mod protection;
mod reserve;
