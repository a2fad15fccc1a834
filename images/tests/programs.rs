//! The player and the fork bomb on the host, with no framebuffer.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use jpeg_encoder::{ColorType, Encoder, SamplingFactor};
use redline_images::stats::{Bomb, Playback};

const PLAYER: &str = env!("CARGO_BIN_EXE_player");
const BOMB: &str = env!("CARGO_BIN_EXE_fork-bomb");
const COLOUR: [u8; 3] = [200, 90, 30];

fn chunk(id: &[u8], body: &[u8]) -> Vec<u8> {
    [
        id,
        &(body.len() as u32).to_le_bytes(),
        body,
        &[0][..body.len() % 2],
    ]
    .concat()
}

/// The start of a list whose size was never filled in.
fn open_list(id: &[u8], kind: &[u8]) -> Vec<u8> {
    [id, &[0xff; 4], kind].concat()
}

/// A 33x17 clip whose first stream is audio, and whose last frame is in an OpenDML extension.
fn avi(codec: &[u8], rate: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let words = |words: &[u32]| {
        words
            .iter()
            .flat_map(|word| word.to_le_bytes())
            .collect::<Vec<_>>()
    };
    let mut parts = vec![
        open_list(b"RIFF", b"AVI "),
        chunk(b"strh", b"auds"),
        chunk(b"strf", &[1; 18]),
        chunk(
            b"strh",
            &[b"vids", codec, &words(&[0, 0, 0, 1, rate])].concat(),
        ),
        chunk(b"strf", &[&words(&[40, 33, 17, 0]), codec].concat()),
        open_list(b"LIST", b"movi"),
    ];
    for (index, frame) in frames.iter().enumerate() {
        if index + 1 == frames.len() {
            parts.extend([
                chunk(b"ix01", &[0; 32]),
                open_list(b"RIFF", b"AVIX"),
                open_list(b"LIST", b"movi"),
            ]);
        }
        parts.extend([chunk(b"00wb", b"odd"), chunk(b"01dc", frame)]);
    }
    parts.concat()
}

fn jpeg(sampling: SamplingFactor) -> Vec<u8> {
    let mut jpeg = Vec::new();
    let mut encoder = Encoder::new(&mut jpeg, 95);
    encoder.set_sampling_factor(sampling);
    encoder
        .encode(&COLOUR.repeat(33 * 17), 33, 17, ColorType::Rgb)
        .unwrap();
    jpeg
}

fn without_huffman_tables(jpeg: &[u8]) -> Vec<u8> {
    let (mut kept, mut rest) = (jpeg[..2].to_vec(), &jpeg[2..]);
    while rest[1] != 0xda {
        let segment;
        (segment, rest) = rest.split_at(2 + usize::from(u16::from_be_bytes([rest[2], rest[3]])));
        if segment[1] != 0xc4 {
            kept.extend(segment);
        }
    }
    [&kept, rest].concat()
}

fn scratch(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(name)
}

/// Plays `clip`, and leaves the last picture in the scratch file `NAME.ppm`.
fn play(name: &str, clip: &[u8], options: &[&str]) -> Output {
    fs::write(scratch(name), clip).unwrap();
    let mut player = Command::new(PLAYER);
    player
        .args(["--device", "none", "--stats", "--snapshot"])
        .arg(scratch(&format!("{name}.ppm")));
    player.args(options).arg(scratch(name)).output().unwrap()
}

fn stats(output: &Output) -> Playback {
    assert!(output.status.success(), "{output:?}");
    let stats: Playback = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        stats.on_time + stats.late + stats.dropped + stats.damaged,
        stats.frames
    );
    stats
}

#[test]
fn every_sampling_decodes_with_or_without_huffman_tables() {
    for sampling in [
        SamplingFactor::R_4_2_0,
        SamplingFactor::R_4_2_2,
        SamplingFactor::R_4_4_4,
    ] {
        for frame in [jpeg(sampling), without_huffman_tables(&jpeg(sampling))] {
            assert_eq!(
                stats(&play("sampling", &avi(b"MJPG", 100, &[frame]), &[])).frames,
                1
            );
            let picture = fs::read(scratch("sampling.ppm")).unwrap();
            let pixels = picture.strip_prefix(b"P6 33 17 255\n").unwrap();
            assert_eq!(pixels.len(), 33 * 17 * 3);
            assert!(
                pixels
                    .iter()
                    .zip(COLOUR.iter().cycle())
                    .all(|(a, &b)| a.abs_diff(b) <= 4)
            );
        }
    }
}

#[test]
fn empty_damaged_and_cut_frames_do_not_stop_the_clip() {
    let good = jpeg(SamplingFactor::R_4_2_0);
    let clip = avi(
        b"mjpg",
        10,
        &[good.clone(), vec![], b"junk".to_vec(), good.clone(), good],
    );
    let whole = stats(&play("damage", &clip, &[]));
    assert_eq!(whole.frames, 5);
    assert!(whole.damaged == 1 || whole.dropped > 0);
    assert_eq!(
        stats(&play("damage", &clip[..clip.len() - 9], &[])).frames,
        4
    );
}

#[test]
fn a_loop_runs_for_its_duration() {
    let clip = avi(b"MJPG", 50, &vec![jpeg(SamplingFactor::R_4_2_0); 3]);
    let stats = stats(&play("loop", &clip, &["--loop", "--duration", "1.5"]));
    assert_eq!((stats.frames, stats.on_time_by_second.len()), (75, 1));
}

#[test]
fn other_files_are_refused_with_the_cause() {
    for (clip, cause) in [
        (b"hello".to_vec(), "not an AVI file"),
        (avi(b"H264", 25, &[]), "H264, not Motion-JPEG"),
        (avi(b"MJPG", 0, &[]), "frame rate"),
        (avi(b"MJPG", 25, &[]), "no frames"),
    ] {
        let output = play("refused", &clip, &["--loop"]);
        assert_eq!(output.status.code(), Some(1));
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
}

#[test]
fn the_built_in_clip_is_small_and_plays() {
    let clip = redline_images::clip::generate();
    // The sound track has a quarter of a MiB.
    assert!(clip.len() < 13 << 18, "{}", clip.len());
    let stats = stats(&play("built-in", &clip, &["--duration", "0.4"]));
    assert_eq!(
        (stats.frames, stats.damaged, stats.frame_rate),
        (10, 0, 25.0)
    );
    assert!(
        fs::read(scratch("built-in.ppm"))
            .unwrap()
            .starts_with(b"P6 520 274 ")
    );
}

#[test]
fn a_bomb_ends_by_itself() {
    for mode in [&[][..], &["--no-barrier"]] {
        let options = ["--tasks", "2", "--duration", "0.5", "--stats"];
        let output = Command::new(BOMB)
            .args(options)
            .args(mode)
            .output()
            .unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        let stats: Bomb = serde_json::from_str(text.lines().last().unwrap()).unwrap();
        assert_eq!((stats.forked, stats.ran, stats.finished), (2, 2, 2));
    }
}

#[test]
fn orphaned_children_end_too() {
    let options = ["--tasks", "2", "--duration", "0.5"];
    let mut bomb = Command::new(BOMB)
        .args(options)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut output = BufReader::new(bomb.stdout.take().unwrap());
    let mut text = String::new();
    output.read_line(&mut text).unwrap();
    bomb.kill().unwrap();
    bomb.wait().unwrap();
    // The children hold the pipe open for as long as they live.
    output.read_to_string(&mut text).unwrap();
    assert!(text.starts_with("fork-bomb: forked 2 of 2 children\n"));
}
