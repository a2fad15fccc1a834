//! Runs [`redline_fuzz::block()`].

#![cfg_attr(fuzzing, no_main)]

redline_fuzz::target!(block);
