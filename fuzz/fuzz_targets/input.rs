//! Runs [`redline_fuzz::input()`].

#![cfg_attr(fuzzing, no_main)]

redline_fuzz::target!(input);
