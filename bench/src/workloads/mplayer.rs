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

pub const FRAME_RATE: usize = 25;
/// The seconds that mplayer has to itself. Its frames in that time set the schedule.
const QUIET: f64 = 3.0;
const SOURCES: usize = 1000;

pub struct BesideMake {
    pub seconds: f64,
    /// Whether it keeps up with a sound track by dropping frames.
    pub drops_frames: bool,
    /// Whether a listed shell starts make and waits for it, and so lends it a reservation.
    pub from_shell: bool,
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{}", complaint.trim());
    Ok(String::from_utf8(output.stdout)?.trim().into())
}

/// The size and bit rate are those of the paper's video. `sound` is one of ffmpeg's sources.
pub fn make_movie(path: &Path, seconds: f64, sound: &str) -> Result<()> {
    let source = format!("testsrc2=size=520x274:rate={FRAME_RATE}:duration={seconds}");
    let mut ffmpeg = Command::new(find("ffmpeg")?);
    ffmpeg.args(["-nostdin", "-v", "error", "-f", "lavfi", "-i", &source]);
    ffmpeg.args(["-f", "lavfi", "-i", sound, "-shortest"]);
    ffmpeg.args(["-c:v", "libx264", "-pix_fmt", "yuv420p", "-b:v", "924k"]);
    let made = output(ffmpeg.arg(path));
    made.map_err(|error| NotRun(format!("ffmpeg cannot make H.264: {error}")))?;
    Ok(())
}

pub fn make_sources(folder: &Path) -> Result<()> {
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
    // The objects go in the working folder, which each run has anew.
    let rule = "VPATH = sources\nall: $(patsubst sources/%.c,%.o,$(wildcard sources/*.c))\n";
    Ok(fs::write(folder.join("Makefile"), rule)?)
}

/// gcc, and the programs that it needs to compile.
pub fn compiler() -> Result<Vec<PathBuf>> {
    let gcc = find("gcc")?;
    let proper = output(Command::new(&gcc).arg("-print-prog-name=cc1"))?;
    Ok(vec![gcc, find("as")?, proper.into()])
}

fn tools() -> Result<Vec<PathBuf>> {
    Ok([vec![find("mplayer")?, find("make")?], compiler()?].concat())
}

/// When each status line came, and how many frames mplayer had dropped by then.
fn status_lines(trial: &Trial) -> Vec<(f64, u32)> {
    let parse = |(time, text): &(f64, String)| {
        let line = text
            .lines()
            .last()
            .filter(|it| it.starts_with("V:") || it.starts_with("A:"))?;
        let dropped = line.rsplit('%').next()?.split_whitespace().next()?;
        Some((*time, dropped.parse().ok()?))
    };
    trial.live.iter().filter_map(parse).collect()
}

/// mplayer prints a status line for each frame. Unless it drops some, all frames are late once it has
/// fallen behind for good.
fn playback(trial: &Trial, drops_frames: bool) -> Result<(Playback, f64)> {
    let lines = status_lines(trial);
    let interval = 1.0 / FRAME_RATE as f64;
    let delays: Vec<f64> = (lines.iter().zip(0..))
        .map(|((time, _), frame)| time - f64::from(frame) * interval)
        .collect();
    let settled = delays.get(FRAME_RATE / 2..FRAME_RATE);
    let origin = settled.context("mplayer showed too few frames")?.iter();
    let origin = origin.copied().fold(f64::INFINITY, f64::min);
    let mut on_time: Vec<bool> = delays.iter().map(|it| it - origin < interval).collect();

    // The status lines were timed by another clock than the pictures, so the schedule is tied to
    // the first picture. That comes a few frames in, and so as many slots at the end have none.
    let first = trial.report.display_changes_ms.first();
    let schedule = FrameSchedule {
        start: match trial.report.duration_ms {
            0.0 => trial.span("player").start + origin,
            _ => first.context("mplayer drew nothing")? / 1e3,
        },
        interval,
        frames: delays.len() - FRAME_RATE / 2,
    };
    if drops_frames {
        let shown = lines
            .windows(2)
            .filter(|pair| pair[0].1 == pair[1].1)
            .map(|pair| pair[1].0);
        on_time = FrameSchedule {
            start: origin,
            ..schedule
        }
        .filled(&shown.collect::<Vec<_>>());
    }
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
                harness.once("movie.mp4", |path| make_movie(path, seconds, "anullsrc"))?,
                harness.once("sources", make_sources)?,
            ],
            tools,
            window: true,
            ..Scenario::default()
        };
        let sound = if self.drops_frames {
            "-ao null -framedrop"
        } else {
            "-nosound"
        };
        let video = if matches!(system, System::Linux(_)) {
            "null"
        } else {
            "fbdev2"
        };
        let arguments = &format!("-noconsolecontrols -nolirc {sound} -vo {video} movie.mp4");
        let player = Job {
            live: true,
            ..Job::new("player", &mplayer, arguments).favoured(5, 30)
        };
        let arguments =
            format!("-s -j32 -f sources/Makefile CC={gcc} CFLAGS=-O2 CPPFLAGS=-nostdinc");
        let mut build = Job::new("make", &make, &arguments);
        if self.from_shell {
            let bash = find("bash")?;
            let script = format!("trap 'kill $!' TERM; \"$0\" {arguments} & wait $!; wait");
            build = Job {
                arguments: vec!["-c".into(), script, make],
                inherits: false,
                ..Job::new("make", &bash.to_string_lossy(), "").reserving(Some((10, 100)))
            };
            scenario.tools.push(bash);
        }
        (scenario.start(player).pause(QUIET))
            .start(build)
            .wait("player")
            .stop("make");
        let trial = harness.run(&scenario, system)?;

        let (played, longest_delay) = playback(&trial, self.drops_frames)?;
        let span = trial.span("player");
        let sample = score(&played, &trial, span.start + QUIET..span.end).detail(
            "longest delay",
            longest_delay,
            "ms",
        );
        let compiled = trial
            .report
            .named("cc1")
            .filter(|it| it.exit_status == Some(0))
            .count();
        Ok(match system {
            System::Linux(_) => sample,
            _ => sample
                .detail("files compiled", compiled as f64, "")
                .short_if(compiled == SOURCES, "no compiler was running at the end"),
        })
    }
}
