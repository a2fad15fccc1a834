//! /dev/fb0, as a screenshot shows it.

use std::collections::BTreeSet;

use redline_images::clip;
use redline_images::stats::Playback;
use redline_tests::{CLIP, Guest, PAINTED, program};

#[test]
fn a_screenshot_has_the_pixels_that_were_drawn() {
    let guest = Guest::default()
        .file(&program("paint"), "/paint")
        .photographed();
    guest.run(&["/paint"]).expect(0);
    let image = guest.screenshot();
    assert_eq!((image.size(), image.quarters()), ((320, 200), PAINTED));
    assert_eq!(PAINTED.map(|colour| image.count(colour)), [160 * 100; 4]);
}

#[test]
fn the_player_draws_the_clip_under_its_spec() {
    let guest = Guest::default().photographed().reporting();
    let played: Playback = guest
        .run(&["player", "--stats", "--duration", "2", CLIP])
        .expect(0)
        .json();
    assert_eq!((played.frames, played.damaged), (50, 0));

    let image = guest.screenshot();
    assert_eq!(image.size(), (clip::WIDTH, clip::HEIGHT));
    assert!(image.pixels.iter().collect::<BTreeSet<_>>().len() > 1000);
    let [red, _, blue] = image.pixels[0];
    assert!(blue > red, "the sky is not blue");

    let report = guest.report();
    assert_eq!(report.process("/usr/bin/player").reasons(), ["admitted"]);
    assert!(report.display_flushes > 0);
}

#[test]
fn a_window_cannot_be_had_without_a_display() {
    let finished = Guest::default()
        .option("--display", "window")
        .run(&[])
        .expect(125);
    assert!(finished.stderr.contains("display"), "{finished}");
}
