//! System V's objects.

pub mod shm;
