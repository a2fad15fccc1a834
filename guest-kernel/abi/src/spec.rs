//! Specifications (§3), as the parser hands them to the kernel.

use alloc::string::String;

use serde::{Deserialize, Serialize};

use crate::time::Nanos;

/// The two kinds of task (§2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Class {
    /// Has a reservation.
    Interactive,
    /// Shares what the reservations leave.
    BestEffort,
}

/// What a program asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spec {
    /// The `type` field.
    pub class: Class,
    /// C: CPU time reserved in each period.
    pub budget: Nanos,
    /// N: on how many CPUs it is reserved.
    pub cpus: u8,
    /// T: the length of a period.
    pub period: Nanos,
    /// Flag I: children inherit the spec.
    pub inherit: bool,
    /// Flag R: the reservation may be revoked under overload.
    pub revocable: bool,
    /// π: how long a used page stays protected, if the line says.
    pub protection: Option<Nanos>,
    /// The I/O priority from 0 (first) to 7, if the line says.
    pub io_priority: Option<u8>,
}

/// One line of a spec table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// An absolute guest path without `.`, `..` or repeated slashes.
    pub path: String,
    /// What the program at that path gets.
    pub spec: Spec,
}
