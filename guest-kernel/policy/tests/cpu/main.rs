//! The CPU scheduler on a virtual clock.

mod balancing;
mod bombs;
mod demotion;
mod fairness;
mod lending;
mod load_control;
mod misses;
mod parallel;
mod pauses;
mod properties;
mod simulator;
mod specifications;
mod threads;
