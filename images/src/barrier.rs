//! Holds a bomb's children until all are ready. The death of any process cannot leave it shut.

use std::io::{self, PipeReader, PipeWriter, Read};

/// Two pipes that carry nothing. Closing the last writer of one is the signal.
pub struct Barrier {
    arrivals: (PipeReader, PipeWriter),
    gate: (PipeReader, PipeWriter),
}

impl Barrier {
    /// Make it before forking.
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            arrivals: io::pipe()?,
            gate: io::pipe()?,
        })
    }

    /// In a child: waits until the parent opens the gate or dies.
    pub fn arrive(mut self) -> io::Result<()> {
        drop((self.gate.1, self.arrivals.1));
        self.gate.0.read(&mut [0]).map(drop)
    }

    /// In the parent: waits until every child has arrived. Dropping the result opens the gate.
    pub fn wait_for_all(mut self) -> io::Result<PipeWriter> {
        drop(self.arrivals.1);
        self.arrivals.0.read(&mut [0]).map(|_| self.gate.1)
    }
}
