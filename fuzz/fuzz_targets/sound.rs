//! Runs [`redline_fuzz::sound()`].

#![cfg_attr(fuzzing, no_main)]

redline_fuzz::target!(sound);
