//! The player and the built-in clip, against ffmpeg.

use std::fs;
use std::path::Path;
use std::process::Command;

use redline_images::clip;
use redline_images::stats::Playback;
use redline_tests::{Guest, run};

fn ffmpeg(folder: &Path, arguments: &str) -> Vec<u8> {
    let mut command = Command::new("ffmpeg");
    command
        .current_dir(folder)
        .args(["-v", "error", "-xerror"])
        .args(arguments.split_whitespace());
    run(&mut command, b"").expect(0).stdout
}

#[test]
fn the_player_shows_what_ffmpeg_decodes() {
    for (width, height, format) in [
        (520, 274, "yuvj420p"),
        (322, 242, "yuvj422p"),
        (161, 99, "yuvj444p"),
    ] {
        let guest = Guest::default().photographed();
        let folder = guest.scratch("");
        // The picture stands still, so it does not matter which frame is the last one shown.
        let encode = format!(
            "-f lavfi -i sine -f lavfi -i smptebars=size=640x480:rate=30000/1001 -map 0 -map 1 -t 1 \
             -s {width}x{height} -c:v mjpeg -q:v 3 -pix_fmt {format} -c:a pcm_s16le clip.avi"
        );
        ffmpeg(&folder, &encode);
        let expected = ffmpeg(
            &folder,
            "-i clip.avi -frames:v 1 -f rawvideo -pix_fmt rgb24 -",
        );

        let guest = guest.file(&folder.join("clip.avi"), "/clip.avi");
        let played: Playback = guest
            .run(&["player", "--stats", "/clip.avi"])
            .expect(0)
            .json();
        assert_eq!((played.frames, played.damaged), (30, 0), "{format}");
        assert!((played.frame_rate - 29.97).abs() < 0.001);
        let image = guest.screenshot();
        assert_eq!(image.size(), (width, height));
        let pairs = image.pixels.as_flattened().iter().zip(&expected);
        let error: usize = pairs
            .map(|(shown, &expected)| usize::from(shown.abs_diff(expected)))
            .sum();
        assert!(
            error < 3 * expected.len(),
            "{format}: mean error {}",
            error / expected.len()
        );
    }
}

#[test]
fn ffmpeg_decodes_the_built_in_clip() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("clip.avi"), clip::generate()).unwrap();
    let pixels = ffmpeg(folder.path(), "-i clip.avi -f rawvideo -pix_fmt gray -");
    assert_eq!(pixels.len(), clip::FRAMES * clip::WIDTH * clip::HEIGHT);
}
