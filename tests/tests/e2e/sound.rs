//! `--audio`, with the built-in player.

use std::fs;

use redline_tests::{CLIP, Guest};

const PLAY: [&str; 7] = [
    "player",
    "--sound",
    "--device",
    "none",
    "--duration",
    "1",
    CLIP,
];

#[test]
fn the_players_sound_is_recorded() {
    let guest = Guest::default().reporting();
    let file = guest.scratch("out.wav");
    let guest = guest.option("--audio", &file);
    guest.run(&PLAY).expect(0);
    let bytes = fs::read(file).unwrap();
    assert_eq!(bytes[40..44], (bytes.len() as u32 - 44).to_le_bytes());
    assert!(guest.report().audio_ms > 0.0 && bytes.len() > 44);
    // An emulated CPU may drop every frame after the first, and end before that has been heard.
    assert!(redline_tests::is_emulated() || bytes[44..].iter().any(|&byte| byte != 0));
}

#[test]
fn without_the_option_there_is_no_sound_card() {
    let finished = Guest::default().run(&PLAY).expect(1);
    assert!(finished.stderr.contains("--audio"), "{finished}");
}

#[test]
fn without_a_sound_server_it_plays_on_after_one_notice() {
    let guest = Guest::default().option("--audio", "auto");
    let mut command = guest.command(&PLAY);
    command
        .env_remove("PULSE_SERVER")
        .env_remove("PULSE_RUNTIME_PATH")
        .env_remove("XDG_RUNTIME_DIR");
    let finished = redline_tests::run(&mut command, b"").expect(0);
    assert_eq!(
        finished.stderr.matches("no sound server").count(),
        1,
        "{finished}"
    );
}

#[test]
fn a_place_that_cannot_take_sound_is_refused() {
    for (place, cause) in [
        ("loud", "ends in .wav"),
        ("/missing/out.wav", "cannot write"),
    ] {
        let finished = Guest::default()
            .option("--audio", place)
            .run(&PLAY)
            .expect(125);
        assert!(finished.stderr.contains(cause), "{finished}");
    }
}
