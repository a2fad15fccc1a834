//! Runs [`redline_fuzz::gpu()`].

#![cfg_attr(fuzzing, no_main)]

redline_fuzz::target!(gpu);
