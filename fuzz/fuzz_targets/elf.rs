//! Runs [`redline_fuzz::elf()`].

#![cfg_attr(fuzzing, no_main)]

redline_fuzz::target!(elf);
