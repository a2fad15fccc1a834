//! Runs [`redline_fuzz::network()`].

#![cfg_attr(fuzzing, no_main)]

redline_fuzz::target!(network);
