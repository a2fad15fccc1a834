//! Redline's resource decisions, free of clocks and I/O.
