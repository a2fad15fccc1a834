//! End-to-end tests that need programs on the host: Xvfb, weston, ffmpeg, e2fsprogs, gcc, vim
//! and others.

mod bench;
mod clips;
mod debian;
mod desktop;
mod docs;
mod e2fsprogs;
mod host;
mod images;
mod input;
mod kills;
mod libraries;
mod limits;
mod misses;
mod postgres;
mod released;
mod servers;
mod sound;
mod stress;
mod suggest;
mod terminal;
mod trace;
mod wayland;
mod x11;
mod x_server;

use std::process::Stdio;

use redline_tests::{Guest, Running, program};

/// Starts the `paint` program in a window, on the display that `variables` name. It runs until its
/// standard input is closed.
fn paint_in_a_window(variables: &[(&str, &str)]) -> (Guest, Running) {
    let guest = Guest::default()
        .file(&program("paint"), "/paint")
        .option("--display", "window")
        .reporting();
    let mut command = guest.command(&["/paint"]);
    command
        .envs(variables.iter().copied())
        .stdin(Stdio::piped())
        .stdout(Stdio::null());
    let running = Running::start(&mut command);
    (guest, running)
}
