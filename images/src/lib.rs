//! The programs and the clip in the default root file system.
//!
//! The programs are in `src/bin`. This library holds the clip, and what the programs share with
//! each other and with the benchmarks that read their figures.

pub mod barrier;
pub mod clip;
pub mod clock;
pub mod framebuffer;
pub mod stats;
