//! The disk scheduler, on a virtual clock.

mod order;
mod properties;
mod simulator;
