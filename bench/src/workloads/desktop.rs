//! Real programs under a real X server and window manager (Figure 6 and §8.2).

use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, anyhow};

use super::mplayer::{FRAME_RATE, make_movie, make_sources};
use super::playing::ON_TIME;
use crate::experiment::{Metric, Sample, System, Workload, median, percentile};
use crate::harness::{Harness, find};
use crate::x_server::{Rect, XServer};
use crate::x_session::{GLANCE, Session};

/// Part of the movie's clock, which differs in every frame, and part of the terminal's first line.
const MOVIE: Rect = Rect {
    x: 42,
    y: 84,
    width: 110,
    height: 12,
};
const TEXT: Rect = Rect {
    x: 703,
    y: 324,
    width: 40,
    height: 10,
};
/// A place on the terminal's title bar.
const HANDLE: (i16, i16) = (850, 310);
/// Nothing that the experiments start goes on for longer than this many seconds.
const LONGEST: u32 = 120;
const SETTLING: Duration = Duration::from_secs(2);

/// Opens a terminal with a shell, and gives it the keyboard.
fn open_terminal(session: &mut Session) -> Result<()> {
    session.run(&format!(
        "PS1= {} xterm -geometry 60x12+700+300 -e bash --norc &",
        session.favour
    ))?;
    let is_white = |pixels: &[u8]| pixels[pixels.len() - 4..][..3] == [255; 3];
    session
        .time_until(TEXT, Duration::from_secs(30), is_white)?
        .context("xterm did not appear")?;
    session.screen.point(HANDLE)?;
    session.pause(SETTLING / 2)
}

/// Starts the bombs of Figure 7, and returns when they are at their full size.
fn start_memory_bombs(session: &mut Session, harness: &Harness) -> Result<()> {
    let size = harness.size(300);
    session.run(&format!("./memory-bomb --stats --duration {LONGEST} --tasks 4 --size {size} > ~/ready & exec 4< ~/ready; read -u 4"))
}

/// The files that the disk hogs read.
fn hog_files(harness: &Harness) -> Result<Vec<(String, String)>> {
    let place = |number| {
        Ok((
            harness
                .data(number, harness.size(100))?
                .display()
                .to_string(),
            format!("/tmp/data-{number}"),
        ))
    };
    (0..2).map(place).collect()
}

/// Starts the memory bombs, and then `make -j32`, two readers and two writers.
fn start_load(session: &mut Session, harness: &Harness) -> Result<()> {
    start_memory_bombs(session, harness)?;
    let size = harness.size(100);
    let read = |(host, guest)| format!(" --read '{}'", if session.is_guest { guest } else { host });
    let readers: String = hog_files(harness)?.into_iter().map(read).collect();
    session.run(&format!(
        "ln -s \"$PWD/sources\" ~; timeout {LONGEST} make -C ~ -s -j32 -f sources/Makefile CC=gcc CFLAGS=-O2 & \
         ./disk-hog --duration {LONGEST} --size {size} {readers} --write ~/a --write ~/b &"
    ))?;
    session.pause(SETTLING / 2)
}

fn start_for_load<'a>(harness: &'a Harness<'a>, system: System) -> Result<Session<'a>> {
    ["make", "gcc"]
        .into_iter()
        .try_for_each(|name| find(name).map(drop))?;
    harness.once("sources", make_sources)?;
    Session::start(harness, system, &hog_files(harness)?)
}

/// Does `work`, and gives the seconds at which the pixels of `area` changed meanwhile.
fn changes_during(
    screen: &XServer,
    area: Rect,
    work: impl FnOnce() -> Result<()>,
) -> Result<Vec<f64>> {
    let (start, is_over) = (Instant::now(), AtomicBool::new(false));
    let watch = || {
        let (mut times, mut last) = (Vec::new(), screen.look(area)?);
        while !is_over.load(Relaxed) {
            let before = std::mem::replace(&mut last, screen.look(area)?);
            times.extend((before != last).then(|| start.elapsed().as_secs_f64()));
            thread::sleep(GLANCE);
        }
        Ok(times)
    };
    thread::scope(|scope| {
        let watcher = scope.spawn(watch);
        let result = work();
        is_over.store(true, Relaxed);
        result.and(watcher.join().map_err(|_| anyhow!("the watcher failed"))?)
    })
}

/// The percentage of a movie's slots in `span` in which a new picture came. No one knows when the player
/// meant to show a frame, so the slots lie as suits it best.
fn percent_on_time(changes: &[f64], span: Range<f64>) -> f64 {
    const SHIFTS: u32 = 40;
    let slots = ((span.end - span.start) * FRAME_RATE as f64) as i64 - 1;
    let filled = |shift: u32| {
        let slot = |time: &f64| {
            ((time - span.start) * FRAME_RATE as f64 - f64::from(shift) / f64::from(SHIFTS)).floor()
                as i64
        };
        let mut filled: Vec<_> = changes
            .iter()
            .map(slot)
            .filter(|it| (0..slots).contains(it))
            .collect();
        filled.dedup();
        filled.len()
    };
    100.0 * (0..SHIFTS).map(filled).max().unwrap_or(0) as f64 / slots as f64
}

/// mplayer plays in a window.
pub enum Movie {
    /// Another window is dragged in circles.
    BesideDragging,
    /// It has sound, and all the loads run.
    BesideLoad,
}

impl Workload for Movie {
    fn metric(&self) -> Metric {
        ON_TIME
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        find("mplayer")?;
        find("ffmpeg")?;
        harness.once("long.mp4", |path| {
            make_movie(path, LONGEST.into(), "sine=sample_rate=48000")
        })?;
        let (mut session, seconds) = (start_for_load(harness, system)?, harness.seconds(20.0));
        open_terminal(&mut session)?;
        let sound = match self {
            Self::BesideDragging => "-nosound",
            Self::BesideLoad if session.is_guest => "-ao alsa",
            Self::BesideLoad => "-ao null",
        };
        let empty = session.screen.look(MOVIE)?;
        session.run(&format!(
            "{} mplayer -really-quiet -nolirc -vo x11 -geometry 40:60 {sound} long.mp4 &",
            session.favour
        ))?;
        session
            .time_until(MOVIE, Duration::from_secs(30), |pixels| pixels != empty)?
            .context("mplayer drew nothing")?;
        session.pause(SETTLING)?;

        let mut moves = None;
        let changes = if let Self::BesideLoad = self {
            start_load(&mut session, harness)?;
            changes_during(&session.screen, MOVIE, || {
                session.pause(Duration::from_secs_f64(seconds))
            })?
        } else {
            let drag = || {
                let start = Instant::now();
                session.screen.hold_button(true)?;
                while let time = start.elapsed().as_secs_f64()
                    && time < seconds
                {
                    let [right, down] = [(TAU * time).sin(), 1.0 - (TAU * time).cos()]
                        .map(|it| (100.0 * it) as i16);
                    session.screen.point((HANDLE.0 + right, HANDLE.1 + down))?;
                    session.pause(Duration::from_millis(8))?;
                }
                session.screen.hold_button(false)
            };
            let path = Rect {
                x: 880,
                y: 290,
                width: 1,
                height: 400,
            };
            changes_during(&session.screen, MOVIE, || {
                moves = Some(changes_during(&session.screen, path, drag)?.len() as f64 / seconds);
                Ok(())
            })?
        };
        let (is_guest, report) = (session.is_guest, session.end()?);
        let sample = Sample::of(percent_on_time(&changes, 0.0..seconds));
        Ok(match moves {
            Some(moves) => sample
                .detail("moves of the window seen a second", moves, "")
                .short_if(moves < 5.0, "the window hardly moved"),
            None if is_guest => sample
                .detail("underruns", report.audio_underruns as f64, "")
                .broken_if(report.audio_underruns > 0, "the sound had a gap")
                .short_if(report.audio_ms < 1e3, "there was no sound"),
            None => sample,
        })
    }
}

/// Typing into xterm, on an idle desktop and then under load.
pub struct Typing;

/// Types a letter and rubs it out, over and over. Gives the ms from each press to the changed picture.
fn type_for(session: &Session, seconds: f64) -> Result<Vec<f64>> {
    const KEYS: [u8; 2] = [53, 22];
    const LIMIT: Duration = Duration::from_secs(10);
    let (start, mut delays) = (Instant::now(), Vec::new());
    while start.elapsed().as_secs_f64() < seconds || delays.len() % 2 == 1 {
        let before = session.screen.look(TEXT)?;
        session.screen.tap(KEYS[delays.len() % 2])?;
        let delay = session.time_until(TEXT, LIMIT, |pixels| pixels != before)?;
        delays.push(delay.unwrap_or(LIMIT).as_secs_f64() * 1e3);
        // The pauses differ, so that presses meet every phase of the screen's refresh.
        session.pause(Duration::from_millis(25 + delays.len() as u64 * 7 % 17))?;
    }
    Ok(delays)
}

impl Workload for Typing {
    fn metric(&self) -> Metric {
        Metric::lower("p99 from key to picture, loaded to idle", "times")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (mut session, seconds) = (start_for_load(harness, system)?, harness.seconds(20.0));
        open_terminal(&mut session)?;
        let idle = type_for(&session, seconds)?;
        start_load(&mut session, harness)?;
        let loaded = type_for(&session, seconds)?;
        session.end()?;
        let [idle_tail, loaded_tail] =
            [&idle, &loaded].map(|delays| percentile(delays.iter().copied(), 99));
        Ok(Sample::of(loaded_tail / idle_tail)
            .detail("idle median", median(idle), "ms")
            .detail("idle p99", idle_tail, "ms")
            .detail("loaded p99", loaded_tail, "ms"))
    }
}

/// Firefox starts from the guest's disk and shows a page, in an idle guest and in one with memory bombs.
pub struct Browser;

fn time_start(harness: &Harness, system: System, is_loaded: bool) -> Result<Option<f64>> {
    const PAGE: &str = "<body style='background: #123456'>";
    let program = find("firefox-esr")?.canonicalize()?;
    harness.once("page.html", |path| Ok(fs::write(path, PAGE)?))?;
    // Its links lead to folders beside its own, so the copy lies there too.
    let folder = program.parent().context("no folder")?.display().to_string();
    let copy = format!("{folder}.copy");
    let mut session = Session::start(harness, system, &[(folder, copy.clone())])?;
    if is_loaded {
        start_memory_bombs(&mut session, harness)?;
    }
    session.run(&format!(
        "mkdir ~/profile; '{copy}/firefox-esr' --profile ~/profile page.html &"
    ))?;
    let place = Rect {
        x: 100,
        y: 400,
        width: 1,
        height: 1,
    };
    let time = session.time_until(place, Duration::from_secs((LONGEST - 10).into()), |it| {
        it[..3] == [0x56, 0x34, 0x12]
    })?;
    session.end()?;
    Ok(time.map(|time| time.as_secs_f64()))
}

impl Workload for Browser {
    fn metric(&self) -> Metric {
        Metric::lower("time to show a page, loaded to idle", "times")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let idle = time_start(harness, system, false)?.context("Firefox showed no page")?;
        let loaded = time_start(harness, system, true)?;
        let time = loaded.unwrap_or((LONGEST - 10).into());
        Ok(Sample::of(time / idle)
            .detail("idle", idle, "s")
            .detail("loaded", time, "s")
            .broken_if(loaded.is_none(), "it had shown no page by then"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_new_picture_in_each_slot_is_on_time() {
        let steady: Vec<f64> = (0..101)
            .map(|frame| f64::from(frame) * 0.04 + 0.03 + f64::from(frame % 3) * 0.008)
            .collect();
        assert_eq!(percent_on_time(&steady, 0.0..4.05), 100.0);
        let stalled = |(frame, &time): (usize, &f64)| {
            if (40..50).contains(&frame) {
                steady[50]
            } else {
                time
            }
        };
        let burst: Vec<f64> = steady.iter().enumerate().map(stalled).collect();
        assert_eq!(percent_on_time(&burst, 0.0..4.05), 90.0);
    }
}
