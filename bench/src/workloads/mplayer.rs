//! Figure 1: the host's mplayer at 5:30 plays H.264 while `make -j32` runs the host's gcc.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use redline_images::stats::Playback;

use super::playing::{ON_TIME, score};
use crate::experiment::{Metric, Sample, System, Workload};
use crate::frames::FrameSchedule;
use crate::harness::{Harness, NotRun, find};
use crate::scenario::{Job, Scenario, Trial};

const FRAME_RATE: usize = 25;
/// The seconds that mplayer has to itself. Its frames in that time set the schedule.
const QUIET: f64 = 3.0;
const SOURCES: usize = 1000;

pub struct BesideMake {
    pub seconds: f64,
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{}", complaint.trim());
    Ok(String::from_utf8(output.stdout)?.trim().into())
}

/// The size and bit rate are those of the paper's video.
fn make_movie(path: &Path, seconds: f64) -> Result<()> {
    let source = format!("testsrc2=size=520x274:rate={FRAME_RATE}:duration={seconds}");
    let mut ffmpeg = Command::new(find("ffmpeg")?);
    ffmpeg.args(["-nostdin", "-v", "error", "-f", "lavfi", "-i", &source]);
    ffmpeg.args(["-c:v", "libx264", "-pix_fmt", "yuv420p", "-b:v", "924k"]);
    let made = output(ffmpeg.arg(path));
    made.map_err(|error| NotRun(format!("ffmpeg cannot make H.264: {error}")))?;
    Ok(())
}

fn make_sources(folder: &Path) -> Result<()> {
    fs::create_dir(folder)?;
    for file in 0..SOURCES {
        let function = |n| {
            format!(
                "int f{n}(int *a, int k) {{ int s = {file}; \
                 for (int i = 0; i < k; i++) s += a[i] * {n} ^ s >> 3; return s; }}\n"
            )
        };
        let text: String = (0..60).map(function).collect();
        fs::write(folder.join(format!("{file}.c")), text)?;
    }
    let rule = "all: $(patsubst %.c,%.o,$(wildcard *.c))\n";
    Ok(fs::write(folder.join("Makefile"), rule)?)
}

/// mplayer, make, gcc, and what gcc needs.
fn tools() -> Result<Vec<PathBuf>> {
    let mut tools = vec![find("mplayer")?, find("make")?, find("gcc")?, find("as")?];
    tools.push(output(Command::new(&tools[2]).arg("-print-prog-name=cc1"))?.into());
    Ok(tools)
}

/// mplayer prints a status line for each frame that it shows. It drops none when there is no sound,
/// so once it has fallen behind for good, all later frames are late.
fn parse_status_lines(trial: &Trial) -> Result<(Playback, f64)> {
    let is_status = |text: &str| text.lines().last().is_some_and(|it| it.starts_with("V:"));
    let lines = trial.live.iter().filter(|(_, text)| is_status(text));
    let interval = 1.0 / FRAME_RATE as f64;
    let delays: Vec<f64> = (lines.zip(0..))
        .map(|((time, _), frame)| time - f64::from(frame) * interval)
        .collect();
    let settled = delays.get(FRAME_RATE / 2..FRAME_RATE);
    let origin = settled.context("mplayer showed too few frames")?.iter();
    let origin = origin.copied().fold(f64::INFINITY, f64::min);
    let on_time: Vec<bool> = delays.iter().map(|it| it - origin < interval).collect();

    // The status lines were timed by another clock than the pictures, so the schedule is tied to
    // the first picture. That comes a few frames in, and so as many slots at the end have none.
    let first = trial.report.display_changes_ms.first();
    let schedule = FrameSchedule {
        start: first.context("mplayer drew nothing")? / 1e3,
        interval,
        frames: delays.len() - FRAME_RATE / 2,
    };
    let played = Playback {
        started: schedule.start,
        frame_rate: FRAME_RATE as f64,
        frames: schedule.frames as u64,
        on_time_by_second: schedule.by_second(&on_time[..schedule.frames]),
        ..Playback::default()
    };
    let latest = delays.iter().copied().fold(origin, f64::max);
    Ok((played, (latest - origin) * 1e3))
}

impl Workload for BesideMake {
    fn metric(&self) -> Metric {
        ON_TIME
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (tools, seconds) = (tools()?, QUIET + harness.seconds(self.seconds));
        let [mplayer, make, gcc] = [0, 1, 2].map(|index| tools[index].display().to_string());
        find("ffmpeg")?;
        let mut scenario = Scenario {
            files: vec![
                harness.once("movie.mp4", |path| make_movie(path, seconds))?,
                harness.once("sources", make_sources)?,
            ],
            tools,
            window: true,
            ..Scenario::default()
        };
        let arguments = "-noconsolecontrols -nolirc -nosound -vo fbdev2 movie.mp4";
        let player = Job {
            live: true,
            ..Job::new("player", &mplayer, arguments).favoured(5, 30)
        };
        let arguments = format!("-s -j32 -C sources CC={gcc} CFLAGS=-O2 CPPFLAGS=-nostdinc");
        (scenario.start(player).pause(QUIET))
            .start(Job::new("make", &make, &arguments))
            .wait("player");
        let trial = harness.run(&scenario, system)?;

        let (played, longest_delay) = parse_status_lines(&trial)?;
        let compilers = trial.report.named("cc1");
        let (begun, done) = compilers.fold((0, 0), |(begun, done), compiler| {
            (
                begun + 1,
                done + usize::from(compiler.exit_status == Some(0)),
            )
        });
        let span = trial.span("player");
        Ok(score(&played, &trial, span.start + QUIET..span.end)
            .detail("longest delay", longest_delay, "ms")
            .detail("files compiled", done as f64, "")
            .short_if(begun == done, "no compiler was running at the end"))
    }
}
