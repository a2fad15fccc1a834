//! Runs [`redline_fuzz::spec()`].

#![cfg_attr(fuzzing, no_main)]

redline_fuzz::target!(spec);
