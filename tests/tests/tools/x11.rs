//! The real window, on an X server of the test's own.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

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

    fn xdotool(&self, action: &str) {
        let mut xdotool = Command::new("xdotool");
        xdotool.env("DISPLAY", &self.display);
        run(xdotool.args(action.split(' ')), b"").expect(0);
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

    redline_tests::assert_confined(&running, &["vcpu", "block", "console", "gpu", "input"]);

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

/// The demo's four keys, each amber, green, red or unlit.
fn lamps(image: &Image) -> Option<String> {
    let lamp = |key: usize| match image.pixels[442 * image.width + 36 + 243 * key] {
        [0xf5, 0xa9, 0x3c] => Some('A'),
        [0x3f, 0xd6, 0x8a] => Some('G'),
        [0xff, 0x52, 0x52] => Some('R'),
        [0x30, 0x39, 0x47] => Some('-'),
        _ => None,
    };
    (image.size() == (1000, 620)).then(|| (0..4).map(lamp).collect())?
}

#[test]
fn the_demos_keys_work_the_bombs_and_the_spec() {
    let server = Server::start();
    let guest = Guest::default().cpus(1).reporting();
    let mut command = guest.command(&["demo"]);
    let mut running = Running::start(command.env("DISPLAY", &server.display).stdin(Stdio::null()));
    let window = server.window();
    let expect = |wanted: &str| {
        server.wait_for(window, wanted, |image| {
            lamps(image).as_deref() == Some(wanted)
        });
    };
    let press = |key| server.xdotool(&format!("windowfocus --sync {window} key {key}"));
    // The amber part of the meter at this height.
    let meter = |what, y: usize| {
        server.wait_for(window, what, |image| {
            let bar = &image.pixels[y * image.width + 110..][..560];
            bar.iter()
                .filter(|&&pixel| pixel == [0xf5, 0xa9, 0x3c])
                .count()
                > 25
        });
    };
    expect("---G");
    press("d");
    expect("--AG");
    meter("the disk is used", 578);
    for (key, lamps) in [("m", "-AAG"), ("f", "AAAG"), ("s", "AAAR")] {
        press(key);
        expect(lamps);
    }
    meter("the CPU is used", 526);
    meter("memory is used", 552);
    for (key, lamps) in [("f", "-AAR"), ("s", "-AAG"), ("m", "--AG"), ("d", "---G")] {
        press(key);
        expect(lamps);
    }
    press("q");
    assert_eq!(running.status(), 0);

    let report = guest.report();
    assert_eq!(report.process("/usr/bin/demo").reasons(), ["admitted"]);
    let reasons = report.process("/usr/bin/player").reasons();
    assert_eq!(reasons, ["admitted", "no-spec", "admitted"]);
    for name in ["fork-bomb", "memory-bomb", "disk-hog"] {
        let path = format!("/usr/bin/{name}");
        assert!(report.all(&path).count() > 0, "{name} never ran");
        for bomb in report.all(&path) {
            assert_eq!(
                (&*bomb.class, bomb.signal),
                ("best-effort", Some(9)),
                "{name}"
            );
        }
    }
}

#[test]
fn without_a_display_the_demo_plays_the_clip_once() {
    let guest = Guest::default().photographed();
    let finished = guest.run(&[]).expect(0);
    assert!(finished.text().contains("of 250 on time"), "{finished}");
    assert!(finished.stderr.contains("no display"), "{finished}");
    assert_eq!(lamps(&guest.screenshot()).unwrap()[..3], *"---");
}

#[test]
fn the_demo_moves_and_can_be_closed_while_hidden() {
    let server = Server::start();
    let guest = Guest::default();
    let mut command = guest.command(&[]);
    let mut running = Running::start(command.env("DISPLAY", &server.display).stdin(Stdio::null()));
    let window = server.window();
    let video = |image: &Image| image.pixels[200 * image.width + 20..][..520].to_vec();
    let mut last = server.wait_for(window, "the demo shows", |image| lamps(image).is_some());
    for _ in 0..5 {
        last = server.wait_for(window, "the video moves", |image| {
            video(image) != video(&last)
        });
    }
    server.wait_for(window, "the tour starts the fork bomb", |image| {
        lamps(image).is_some_and(|lamps| lamps.starts_with('A'))
    });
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
        server.xdotool(&action);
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
