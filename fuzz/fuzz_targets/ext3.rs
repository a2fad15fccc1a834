//! Runs [`redline_fuzz::ext3()`].

#![cfg_attr(fuzzing, no_main)]

redline_fuzz::target!(ext3);
