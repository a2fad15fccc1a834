//! The real window, on an X server of the test's own.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use redline_images::clip;
use redline_tests::{Guest, Image, PAINTED, Running, program, run, wait_until};
use x11rb::connection::Connection;
use x11rb::protocol::xproto::{
    AtomEnum, ClientMessageEvent, ConfigureWindowAux, ConnectionExt, EventMask, ImageFormat, Window,
};
use x11rb::rust_connection::RustConnection;

use crate::paint_in_a_window;

struct Server {
    connection: RustConnection,
    display: String,
    _xvfb: Running,
}

impl Server {
    fn start() -> Self {
        let mut command = Command::new("Xvfb");
        command.args([
            "-displayfd",
            "1",
            "-nolisten",
            "tcp",
            "-screen",
            "0",
            "1400x900x24",
        ]);
        let mut xvfb = Running::start(command.stdout(Stdio::piped()).stderr(Stdio::null()));
        let number = BufReader::new(xvfb.0.stdout.as_mut().unwrap())
            .lines()
            .next();
        let display = format!(":{}", number.expect("Xvfb did not start").unwrap());
        let (connection, _) = x11rb::connect(Some(&display)).unwrap();
        Self {
            connection,
            display,
            _xvfb: xvfb,
        }
    }

    fn window(&self) -> Window {
        let x = &self.connection;
        let is_ours = |&window: &Window| {
            let title = x.get_property(false, window, AtomEnum::WM_NAME, AtomEnum::ANY, 0, 99);
            title
                .unwrap()
                .reply()
                .is_ok_and(|title| title.value.starts_with(b"Redline"))
        };
        wait_until("the window opens", || {
            let tree = x
                .query_tree(x.setup().roots[0].root)
                .unwrap()
                .reply()
                .unwrap();
            tree.children.into_iter().find(is_ours)
        })
    }

    /// Waits until the window's contents pass `check`.
    #[track_caller]
    fn wait_for(&self, window: Window, what: &str, check: impl Fn(&Image) -> bool) -> Image {
        let x = &self.connection;
        wait_until(what, || {
            let size = x.get_geometry(window).unwrap().reply().unwrap();
            let image = x.get_image(
                ImageFormat::Z_PIXMAP,
                window,
                0,
                0,
                size.width,
                size.height,
                !0,
            );
            let bytes = image.unwrap().reply().ok()?.data;
            let pixels = bytes
                .chunks(4)
                .map(|bgr| [bgr[2], bgr[1], bgr[0]])
                .collect();
            Some(Image {
                width: size.width.into(),
                pixels,
            })
            .filter(&check)
        })
    }

    /// Does what a window manager does when its close button is pressed.
    fn close(&self, window: Window) {
        let x = &self.connection;
        let atom = |name| x.intern_atom(false, name).unwrap().reply().unwrap().atom;
        let data = [atom(&b"WM_DELETE_WINDOW"[..]), 0, 0, 0, 0];
        let message = ClientMessageEvent::new(32, window, atom(b"WM_PROTOCOLS"), data);
        x.send_event(false, window, EventMask::NO_EVENT, message)
            .unwrap()
            .check()
            .unwrap();
    }
}

#[test]
fn the_window_shows_the_screen_and_can_be_resized_and_closed() {
    let server = Server::start();
    let (guest, mut running) = paint_in_a_window(&[("DISPLAY", &server.display)]);
    let window = server.window();
    server.wait_for(window, "the pattern shows", |image| {
        image.quarters() == PAINTED
    });

    crate::sandbox::assert_confined(&running);

    let size = ConfigureWindowAux::new().width(960).height(600);
    server
        .connection
        .configure_window(window, &size)
        .unwrap()
        .check()
        .unwrap();
    server.wait_for(window, "the pattern fills the larger window", |image| {
        image.size() == (960, 600) && image.quarters() == PAINTED
    });

    server.close(window);
    assert_eq!(running.status(), 0);
    assert_eq!(guest.report().ended_by, "window");
}

#[test]
fn the_demo_moves_and_can_be_closed_while_hidden() {
    let server = Server::start();
    let guest = Guest::default();
    let mut command = guest.command(&[]);
    let mut running = Running::start(command.env("DISPLAY", &server.display).stdin(Stdio::null()));
    let window = server.window();
    let mut last = server.wait_for(window, "the clip shows", |image| {
        let (width, height) = image.size();
        width * clip::HEIGHT == height * clip::WIDTH && image.pixels[0] != [0; 3]
    });
    for _ in 0..5 {
        last = server.wait_for(window, "the picture changes", |image| {
            image.pixels != last.pixels
        });
    }
    server
        .connection
        .unmap_window(window)
        .unwrap()
        .check()
        .unwrap();
    server.close(window);
    assert_eq!(running.status(), 0);
}

#[test]
fn closing_the_window_syncs_the_image() {
    let server = Server::start();
    let guest = Guest::with_busybox();
    let image = guest.scratch("image");
    let guest = guest.option("--disk", &image);
    let script = format!(
        "echo kept > /unsynced; player --loop {}",
        redline_tests::CLIP
    );
    let mut command = guest.command(&["/bin/busybox", "sh", "-c", &script]);
    let mut running = Running::start(command.env("DISPLAY", &server.display).stdin(Stdio::null()));
    server.close(server.window());
    assert_eq!(running.status(), 0);
    crate::e2fsprogs::assert_clean(&image);
    assert_eq!(guest.shell("cat /unsynced").expect(0).text(), "kept\n");
}

/// Does `action` in the window until the guest has read from `device` these three events in a row.
fn expect_events(device: &str, action: &str, events: [(u16, u16, i32); 3]) {
    let server = Server::start();
    let guest = Guest::with_busybox().file(&program("paint"), "/paint");
    let script = format!("cat /dev/input/{device} & /paint > /dev/null");
    let mut command = guest.command(&["/bin/busybox", "sh", "-c", &script]);
    let output = guest.scratch("events");
    command
        .env("DISPLAY", &server.display)
        .stdin(Stdio::piped());
    let _running = Running::start(command.stdout(File::create(&output).unwrap()));
    let window = server.window();
    server.wait_for(window, "the pattern shows", |image| {
        image.quarters() == PAINTED
    });
    let action = action.replace("WINDOW", &window.to_string());
    wait_until("the events arrive", || {
        let mut xdotool = Command::new("xdotool");
        run(
            xdotool
                .env("DISPLAY", &server.display)
                .args(action.split(' ')),
            b"",
        )
        .expect(0);
        let bytes = fs::read(&output).unwrap();
        let decode = |&[.., k0, k1, c0, c1, v0, v1, v2, v3]: &[u8; 24]| {
            (
                u16::from_le_bytes([k0, k1]),
                u16::from_le_bytes([c0, c1]),
                i32::from_le_bytes([v0, v1, v2, v3]),
            )
        };
        let read: Vec<_> = bytes.as_chunks().0.iter().map(decode).collect();
        read.windows(3).any(|three| three == events).then_some(())
    });
}

const SYNC: (u16, u16, i32) = (0, 0, 0);

#[test]
fn keys_reach_the_guest() {
    let key_a = |value| (1, 30, value);
    expect_events(
        "event0",
        "windowfocus WINDOW key a",
        [key_a(1), SYNC, key_a(0)],
    );
}

#[test]
fn the_pointer_reaches_the_guest() {
    let right_button = |value| (1, 0x111, value);
    let action = "mousemove --window WINDOW 20 20 click 3";
    expect_events("event1", action, [right_button(1), SYNC, right_button(0)]);
}
