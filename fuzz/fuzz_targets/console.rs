//! Runs [`redline_fuzz::console()`].

#![cfg_attr(fuzzing, no_main)]

redline_fuzz::target!(console);
