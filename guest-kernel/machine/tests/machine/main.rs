//! The hardware layer on its stand-in for the machine.

mod frames;
mod hosted;
mod page_tables;
