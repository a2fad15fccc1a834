//! Runs [`redline_fuzz::avi()`].

#![cfg_attr(fuzzing, no_main)]

redline_fuzz::target!(avi);
