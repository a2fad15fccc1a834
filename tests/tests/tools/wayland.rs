//! The real window, on a headless compositor of the test's own.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use redline_tests::{Image, PAINTED, Running, run, wait_until};

use crate::paint_in_a_window;

const SOCKET: &str = "wayland-test";

fn screenshot(variables: [(&str, &str); 2]) -> Option<Image> {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new("weston-screenshooter");
    run(
        command
            .envs(variables)
            .env("XDG_PICTURES_DIR", folder.path())
            .current_dir(&folder),
        b"",
    );
    let file = fs::read_dir(&folder).unwrap().next()?;
    Some(Image::open_png(&file.unwrap().path()))
}

#[test]
fn the_window_shows_the_screen() {
    let runtime = tempfile::tempdir().unwrap();
    let runtime = runtime.path().to_str().unwrap();
    let mut weston = Command::new("weston");
    // `--debug` lets a client take screenshots.
    weston.args([
        "--backend=headless-backend.so",
        "--use-pixman",
        "--debug",
        "--no-config",
    ]);
    weston.args([
        "--idle-time=0",
        "--width=1400",
        "--height=900",
        &format!("--socket={SOCKET}"),
    ]);
    weston
        .env("XDG_RUNTIME_DIR", runtime)
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let _weston = Running::start(&mut weston);
    wait_until("weston listens", || {
        Path::new(runtime).join(SOCKET).exists().then_some(())
    });

    let variables = [("XDG_RUNTIME_DIR", runtime), ("WAYLAND_DISPLAY", SOCKET)];
    let (guest, mut running) = paint_in_a_window(&variables);
    wait_until("the pattern shows", || {
        screenshot(variables)
            .filter(|image| PAINTED.iter().all(|&colour| image.count(colour) > 15_000))
    });
    drop(running.0.stdin.take());
    assert_eq!(running.status(), 0);
    assert_eq!(guest.report().ended_by, "program");
}
