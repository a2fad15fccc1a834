//! Plays a Motion-JPEG AVI file on a Linux framebuffer, and reports how well it kept time.

mod avi;
mod picture;
mod score;
mod screen;
mod speaker;

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lexopt::prelude::*;
use redline_images::clock;
use redline_images::process::{catch_interrupts, catch_switches, is_interrupted, is_switched};
use redline_images::stats::Playback;

use crate::picture::Picture;
use crate::score::{FrameOutcome, Score};
use crate::screen::Screen;
use crate::speaker::Speaker;

const USAGE: &str = "\
Usage: player [OPTIONS] FILE

Plays a Motion-JPEG AVI file, and reports its frame rate at the end or on SIGINT or SIGTERM.

  --loop              start again at the end of the file
  --duration SECONDS  stop after this long
  --device PATH       the framebuffer, or `none` to draw nowhere (default: /dev/fb0)
  --at X,Y            draw at this place, and leave the rest of the screen as it is
  --frames            print a line of JSON for each frame that is presented
  --sound             play the sound track too; SIGUSR1 then turns it off and on
  --muted             the same, but start with it off
  --snapshot FILE     save the last picture as a PPM image
  --stats             report as JSON, with figures for each second";

#[derive(Default)]
struct Options {
    file: PathBuf,
    repeat: bool,
    duration: Option<Duration>,
    device: Option<PathBuf>,
    corner: Option<[usize; 2]>,
    frames: bool,
    /// Whether the sound is on at first, if it can be on at all.
    sound: Option<bool>,
    snapshot: Option<PathBuf>,
    stats: bool,
}

/// `None` if the user asked for help.
fn parse_options() -> Result<Option<Options>, lexopt::Error> {
    let mut options = Options {
        device: Some("/dev/fb0".into()),
        ..Options::default()
    };
    let mut file = None;
    let mut parser = lexopt::Parser::from_env();
    while let Some(argument) = parser.next()? {
        match argument {
            Long("loop") => options.repeat = true,
            Long("duration") => {
                options.duration = Some(parser.value()?.parse_with(clock::parse_seconds)?)
            }
            Long("device") => {
                options.device = Some(parser.value()?)
                    .filter(|path| path != "none")
                    .map(Into::into)
            }
            Long("at") => options.corner = Some(parser.value()?.parse_with(parse_place)?),
            Long("frames") => options.frames = true,
            Long("sound") => options.sound = Some(true),
            Long("muted") => options.sound = Some(false),
            Long("snapshot") => options.snapshot = Some(parser.value()?.into()),
            Long("stats") => options.stats = true,
            Long("help") | Short('h') => return Ok(None),
            Value(path) if file.is_none() => file = Some(path),
            _ => return Err(argument.unexpected()),
        }
    }
    options.file = file.ok_or("no file to play")?.into();
    Ok(Some(options))
}

fn parse_place(text: &str) -> Result<[usize; 2]> {
    let place = (text.split_once(',')).and_then(|(x, y)| Some([x.parse().ok()?, y.parse().ok()?]));
    place.context("give a column and a row, such as 20,72")
}

fn main() -> ExitCode {
    redline_images::main("player", USAGE, parse_options(), run)
}

fn run(options: &Options) -> Result<()> {
    catch_interrupts();
    if options.sound.is_some() {
        catch_switches();
    }
    let speaker = (options.sound == Some(true))
        .then(Speaker::open)
        .transpose();
    let speaker = speaker.context("cannot play sound (give redline-vmm --audio)")?;
    keep_freed_memory();
    let name = || options.file.display().to_string();
    let reader =
        avi::Reader::new(File::open(&options.file).with_context(name)?).with_context(name)?;
    let avi::Format { width, height, .. } = reader.format;
    let screen = options.device.as_deref().map(|path| {
        Screen::open(path, [width, height], options.corner).with_context(|| {
            format!(
                "cannot draw on {} (--device none plays without)",
                path.display()
            )
        })
    });
    let mut player = Player {
        reader,
        repeat: options.repeat,
        announce: options.frames,
        starts_with_sound: speaker.is_some(),
        speaker,
        frame: Vec::new(),
        picture: Picture::new(width, height),
        screen: screen.transpose()?,
    };
    let stats = player.play(options.duration).with_context(name)?;

    if let Some(path) = &options.snapshot {
        File::create(path)
            .and_then(|file| player.picture.write_ppm(file))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let report = if options.stats {
        serde_json::to_string(&stats)?
    } else {
        format!("player: {}", score::summary(&stats))
    };
    Ok(io::stdout().write_all((report + "\n").as_bytes())?)
}

struct Player {
    reader: avi::Reader<File>,
    repeat: bool,
    /// Whether to print a line for each frame.
    announce: bool,
    /// The current frame, as it is in the file.
    frame: Vec<u8>,
    picture: Picture,
    screen: Option<Screen>,
    starts_with_sound: bool,
    speaker: Option<Speaker>,
}

impl Player {
    fn play(&mut self, duration: Option<Duration>) -> Result<Playback> {
        // The clock starts once a picture is up, so that loading the program is not lateness.
        ensure!(self.read_frame()?, "the file has no frames");
        self.decode().context("cannot decode the first frame")?;
        self.show();
        self.play_sound();
        let start = clock::now();
        let mut end = duration.map_or(Duration::MAX, |duration| start + duration);
        let mut score = Score::new(self.reader.format, start);
        self.record(&mut score, FrameOutcome::Shown(start))?;

        // After an interrupt, the frames that are already due are still accounted for.
        while score.due() < end && self.read_frame()? {
            if is_interrupted() {
                end = end.min(clock::now());
            }
            let outcome = if clock::now() >= score.expiry() {
                FrameOutcome::Dropped
            } else if self.prepare().is_err() {
                FrameOutcome::Damaged
            } else if wait_until(score.due()) {
                self.show();
                FrameOutcome::Shown(clock::now())
            } else {
                break;
            };
            self.record(&mut score, outcome)?;
        }
        wait_until(score.due().min(end));
        Ok(score.finish())
    }

    fn record(&self, score: &mut Score, outcome: FrameOutcome) -> Result<()> {
        if let Some(shown) = score.record(outcome).filter(|_| self.announce) {
            io::stdout().write_all((serde_json::to_string(&shown)? + "\n").as_bytes())?;
        }
        Ok(())
    }

    fn read_frame(&mut self) -> Result<bool> {
        let found = self.reader.next_frame(&mut self.frame)?;
        if found || !self.repeat {
            return Ok(found);
        }
        self.reader.rewind()?;
        self.reader.next_frame(&mut self.frame)
    }

    /// Sends the current frame's sound on its way, and decodes its picture.
    fn prepare(&mut self) -> Result<()> {
        self.play_sound();
        self.decode()
    }

    fn play_sound(&mut self) {
        let is_on = self.starts_with_sound != is_switched() && self.reader.sound.rate > 0;
        self.speaker = is_on
            .then(|| self.speaker.take().or_else(|| Speaker::open().ok()))
            .flatten();
        if let Some(speaker) = &mut self.speaker {
            speaker.play(&self.reader.sound);
        }
    }

    fn decode(&mut self) -> Result<()> {
        if self.frame.is_empty() {
            Ok(())
        } else {
            self.picture.decode(&self.frame)
        }
    }

    fn show(&mut self) {
        if let Some(screen) = &mut self.screen {
            screen.show(&self.picture);
        }
    }
}

/// Returns false if an interrupt comes first.
fn wait_until(time: Duration) -> bool {
    while clock::now() < time {
        if is_interrupted() {
            return false;
        }
        clock::sleep_until(time);
    }
    true
}

/// The decoder allocates anew for each frame. If glibc gave that memory back, each frame would
/// cost system calls and page faults.
fn keep_freed_memory() {
    #[cfg(target_env = "gnu")]
    for threshold in [libc::M_TRIM_THRESHOLD, libc::M_MMAP_THRESHOLD] {
        // SAFETY: this only tunes the allocator, and there is no other thread.
        unsafe { libc::mallopt(threshold, 16 << 20) };
    }
}
