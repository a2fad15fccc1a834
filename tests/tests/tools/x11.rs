//! The real window, on an X server of the test's own.

use std::process::Stdio;

use redline_tests::{Guest, Image, PAINTED, Running};
use x11rb::protocol::xproto::{ConfigureWindowAux, ConnectionExt};

use crate::paint_in_a_window;
use crate::x_server::Server;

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
    let recording = guest.scratch("out.wav");
    let guest = guest.option("--audio", &recording);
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
    let has_sound = || std::fs::metadata(&recording).unwrap().len() > 44;
    assert!(!has_sound());
    redline_tests::wait_until("the music plays", || {
        press("a");
        std::thread::sleep(std::time::Duration::from_millis(300));
        has_sound().then_some(())
    });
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
