//! Runs [`redline_fuzz::records()`].

#![cfg_attr(fuzzing, no_main)]

redline_fuzz::target!(records);
