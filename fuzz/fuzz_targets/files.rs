//! Runs [`redline_fuzz::files()`].

#![cfg_attr(fuzzing, no_main)]

redline_fuzz::target!(files);
