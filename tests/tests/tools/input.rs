//! Keys, buttons and wheels reach the guest from a window on X11 and from one on Wayland.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use redline_tests::{Guest, PAINTED, Running, program, wait_until};

use crate::x_server::Server;

type Event = (u16, u16, i32);
const SYNC: Event = (0, 0, 0);

/// For each action of xdotool's, the events in a row that the guest must read.
const CASES: [(&str, &[Event]); 3] = [
    ("windowfocus WINDOW key a", &[(1, 30, 1), SYNC, (1, 30, 0)]),
    (
        "mousemove --window WINDOW 200 100 click 3",
        &[(1, 0x111, 1), SYNC, (1, 0x111, 0)],
    ),
    ("click 5", &[(2, 8, -1), SYNC]),
];

fn decode(&[.., k0, k1, c0, c1, v0, v1, v2, v3]: &[u8; 24]) -> Event {
    (
        u16::from_le_bytes([k0, k1]),
        u16::from_le_bytes([c0, c1]),
        i32::from_le_bytes([v0, v1, v2, v3]),
    )
}

/// The monitor gets `variables`, and its picture appears on `server` in the window with this title.
fn expect_events(server: &Server, title: &str, variables: &[(&str, &str)]) {
    let guest = Guest::with_busybox().file(&program("paint"), "/paint");
    let script = "cat /dev/input/event0 & cat /dev/input/event1 & /paint > /dev/null";
    let (mut command, output) = (
        guest.command(&["/bin/busybox", "sh", "-c", script]),
        guest.scratch("events"),
    );
    command
        .envs(variables.iter().copied())
        .stdin(Stdio::piped());
    let _running = Running::start(command.stdout(File::create(&output).unwrap()));
    let window = server.window_named(title);
    server.wait_for(window, "the pattern shows", |image| {
        image.quarters() == PAINTED
    });
    for (action, events) in CASES {
        wait_until(action, || {
            server.xdotool(&action.replace("WINDOW", &window.to_string()));
            let read: Vec<_> = fs::read(&output)
                .unwrap()
                .as_chunks()
                .0
                .iter()
                .map(decode)
                .collect();
            read.windows(events.len())
                .any(|some| some == events)
                .then_some(())
        });
    }
}

#[test]
fn on_x11() {
    let server = Server::start();
    expect_events(&server, "Redline", &[("DISPLAY", &server.display)]);
}

/// Weston's headless back end has no seat, so here it gets its input from an X server that has no screen.
#[test]
fn on_wayland() {
    let (server, runtime) = (Server::start(), tempfile::tempdir().unwrap());
    let mut weston = Command::new("weston");
    weston.args([
        "--backend=x11-backend.so",
        "--shell=kiosk-shell.so",
        "--use-pixman",
        "--no-config",
        "--socket=test",
    ]);
    weston
        .env("XDG_RUNTIME_DIR", runtime.path())
        .env("DISPLAY", &server.display);
    let _weston = Running::start(weston.stdout(Stdio::null()).stderr(Stdio::null()));
    wait_until("weston listens", || {
        runtime.path().join("test").exists().then_some(())
    });
    let variables = [
        ("XDG_RUNTIME_DIR", runtime.path().to_str().unwrap()),
        ("WAYLAND_DISPLAY", "test"),
    ];
    expect_events(&server, "Weston", &variables);
}
