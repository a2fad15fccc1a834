//! The ways to take a sample. The catalogue gives them their figures.

pub mod cpu;
pub mod desktop;
pub mod disk;
pub mod helpers;
pub mod jobs;
pub mod load;
pub mod memory;
pub mod monitor;
pub mod mplayer;
pub mod network;
pub mod playing;
pub mod speed;
