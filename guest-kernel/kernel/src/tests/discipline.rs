//! The line discipline.

use linux_raw_sys::general::{ECHO, ICANON, ISIG, IUTF8, NOFLSH, OPOST};

use crate::prelude::*;
use crate::signal::Signal;
use crate::terminal::discipline::{Discipline, Settings};

/// The words of `struct termios`.
const INPUT: usize = 0;
const OUTPUT: usize = 1;
const LOCAL: usize = 3;

fn toggle(terminal: &mut Discipline, word: usize, flags: u32) {
    let mut words: [u32; 9] = zerocopy::transmute!(terminal.settings());
    words[word] ^= flags;
    terminal.configure(Settings::read_from_bytes(words.as_bytes()).unwrap());
}

fn type_in(terminal: &mut Discipline, keys: &str) -> Vec<Signal> {
    keys.bytes()
        .filter_map(|key| terminal.receive(key))
        .collect()
}

/// What each read gives, until one would wait.
fn reads(terminal: &mut Discipline, most: usize) -> Vec<String> {
    core::iter::from_fn(|| String::from_utf8(terminal.read(most)?).ok()).collect()
}

fn screen(terminal: &mut Discipline) -> String {
    String::from_utf8(terminal.take_output(usize::MAX)).unwrap()
}

#[test]
fn a_read_gives_at_most_one_finished_line() {
    let terminal = &mut Discipline::default();
    type_in(terminal, "one\rthree\nfo");
    assert_eq!(reads(terminal, 5), ["one\n", "three", "\n"]);
    assert_eq!(screen(terminal), "one\r\nthree\r\nfo");
    type_in(terminal, "ur\x04\x04");
    assert_eq!(reads(terminal, 5), ["four", ""]);
}

#[test]
fn editing_keys_change_the_line_and_the_screen() {
    let rub = |columns| "\x08 \x08".repeat(columns);
    for (keys, line, shown) in [
        ("ab\x7fc", "ac", format!("ab{}c", rub(1))),
        ("\x7fa", "a", "a".into()),
        ("a b_c  \x17d", "a d", format!("a b_c  {}d", rub(5))),
        ("abc\x15d", "d", format!("abc{}d", rub(3))),
        ("ab\t\x7f", "ab", format!("ab\t{}", rub(6))),
        ("\x01\x7f", "", format!("^A{}", rub(2))),
        ("aé\x7f", "a", format!("aé{}", rub(1))),
        ("\x16\x03", "\x03", "^\x08^C".into()),
        ("ab\x12", "ab", "ab^R\r\nab".into()),
    ] {
        let terminal = &mut Discipline::default();
        toggle(terminal, INPUT, IUTF8);
        assert_eq!(type_in(terminal, keys), []);
        assert_eq!(screen(terminal), shown, "{keys:?}");
        type_in(terminal, "\n");
        assert_eq!(reads(terminal, 99), [format!("{line}\n")]);
    }
}

#[test]
fn a_signal_key_discards_input_unless_told_not_to() {
    let terminal = &mut Discipline::default();
    assert_eq!(type_in(terminal, "lost\nlost\x03\n"), [Signal::INT]);
    assert_eq!(reads(terminal, 99), ["\n"]);
    assert_eq!(screen(terminal), "^C\r\n");
    toggle(terminal, LOCAL, NOFLSH);
    let signals = type_in(terminal, "kept\x1c\x1a\n");
    assert_eq!(signals, [Signal::QUIT, Signal::TSTP]);
    assert_eq!(reads(terminal, 99), ["kept\n"]);
}

#[test]
fn raw_mode_passes_every_byte_and_what_was_half_typed() {
    let terminal = &mut Discipline::default();
    type_in(terminal, "half");
    toggle(terminal, LOCAL, ICANON | ECHO | ISIG);
    toggle(terminal, OUTPUT, OPOST);
    assert_eq!(type_in(terminal, "\x03\x7f\x04"), []);
    assert_eq!(reads(terminal, 99), ["half\x03\x7f\x04"]);
    terminal.write(b"\n");
    assert_eq!(screen(terminal), "half\n");
    type_in(terminal, "early");
    toggle(terminal, LOCAL, ICANON);
    assert_eq!(reads(terminal, 99), ["early"]);
}

#[test]
fn output_stops_and_starts_by_keys_that_no_one_reads() {
    let terminal = &mut Discipline::default();
    type_in(terminal, "\x13a");
    assert!(!terminal.has_output_room());
    type_in(terminal, "\x11\n");
    assert!(terminal.has_output_room());
    assert_eq!(reads(terminal, 99), ["a\n"]);
}

#[test]
fn a_line_that_is_too_long_is_cut_and_can_still_be_ended() {
    let terminal = &mut Discipline::default();
    type_in(terminal, &"x".repeat(5000));
    assert!(terminal.has_input_room());
    type_in(terminal, "\n");
    assert!(!terminal.has_input_room());
    assert_eq!(reads(terminal, 9999), ["x".repeat(4095) + "\n"]);
}
