//! A player at 5:30 beside some loads (Figures 5 to 8, and 10).

use std::fs;
use std::ops::Range;

use anyhow::Result;
use redline_images::stats::Playback;

use super::load::{Load, OUTSIDER, overlap};
use crate::experiment::{Axes, Metric, Sample, System, Workload};
use crate::frames::FrameSchedule;
use crate::harness::{Harness, file_name};
use crate::scenario::{Job, Scenario, Trial};

pub const ON_TIME: Metric = Metric::higher("frames on time", "%");
const PLAYER: &str = "player";
/// The seconds that the player has to itself before the load, and after it.
const QUIET: [f64; 2] = [1.5, 1.0];

pub struct Playing {
    pub player: Player,
    /// They start in this order.
    pub loads: &'static [Load],
    /// How long they stay at their full size.
    pub seconds: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Player {
    /// It loops over the built-in clip.
    Looping,
    /// The same, but it starts once the loads are at their full size.
    Late,
    /// Its clip is so long that every frame comes from the disk.
    FromDisk,
    /// The same, but its clip and the loads' files are in one folder that the host shares.
    FromShare,
    /// The same, but they are on the host's real disk, with no model.
    FromRealDisk,
    /// It loops, and so many spinners run on the host as well.
    OnBusyHost(u32),
}

impl Playing {
    fn player(&self, harness: &Harness, scenario: &mut Scenario, display: bool) -> Result<Job> {
        let clip = match self.player {
            // The player reads on through files that are joined end to end.
            Player::FromDisk | Player::FromShare | Player::FromRealDisk => {
                harness.once("long.avi", |path| {
                    Ok(fs::write(
                        path,
                        fs::read(harness.file("clip.avi"))?.repeat(6),
                    )?)
                })?
            }
            Player::Looping | Player::Late | Player::OnBusyHost(_) => harness.file("clip.avi"),
        };
        let device = if display { "" } else { "--device none" };
        let arguments = format!("--stats --loop {device} {}", file_name(&clip));
        scenario.files.push(clip);
        Ok(Job::new(PLAYER, "player", &arguments).favoured(5, 30))
    }
}

impl Workload for Playing {
    fn metric(&self) -> Metric {
        ON_TIME
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let (mut scenario, seconds) = (Scenario::default(), harness.seconds(self.seconds));
        scenario.shared = self.player == Player::FromShare;
        scenario.is_cold = self.player == Player::FromRealDisk;
        if let Player::OnBusyHost(tasks) = self.player {
            // The guest is slow to start and to end among them.
            scenario.host_spinners = Some((tasks, seconds + 60.0));
        }
        let display = !matches!(system, System::Linux(_));
        let player = self.player(harness, &mut scenario, display)?;
        if self.player != Player::Late {
            scenario.start(player.clone()).pause(QUIET[0]);
        }
        for load in self.loads {
            load.start(harness, &mut scenario, seconds)?;
        }
        if self.player == Player::Late {
            scenario.start(player);
        }
        for load in self.loads {
            scenario.wait(load.name());
        }
        scenario.pause(QUIET[1]).stop(PLAYER);
        let trial = harness.run(&scenario, system)?;

        let (mut full, mut starved) = (trial.span(PLAYER), false);
        let mut loaded = f64::INFINITY..0.0f64;
        for load in self.loads {
            full = overlap(full, load.full_span(&trial)?);
            starved |= load.starved(harness, &trial)?;
            let span = trial.span(load.name());
            loaded = loaded.start.min(span.start)..loaded.end.max(span.end);
        }
        let played: Playback = trial.json(PLAYER)?;
        let mut sample = score(&played, &trial, loaded.clone());
        if trial.outputs.contains_key(OUTSIDER) {
            sample = sample.detail("connections a second", trial.values(OUTSIDER)?[0], "");
        }
        if self.player == Player::Late {
            // The frames of the time that it took to start were not shown either.
            let asked = trial.span(PLAYER).start;
            let playing = (loaded.end - played.started) / (loaded.end - asked);
            sample.value *= playing.clamp(0.0, 1.0);
            sample = sample.detail("first frame after", (played.started - asked) * 1e3, "ms");
        }
        Ok(sample
            .detail("longest delay", played.max_delay_ms, "ms")
            .detail("at full load for", (full.end - full.start).max(0.0), "s")
            .broken_if(starved, "a reader was starved")
            .short_if(full.end - full.start < seconds / 3.0, "the load fell short"))
    }
}

/// Judges the seconds that overlap `loaded`. In each, the lesser count holds: the player's own, or
/// that of the pictures that reached the display.
pub fn score(played: &Playback, trial: &Trial, loaded: Range<f64>) -> Sample {
    let schedule = FrameSchedule {
        start: played.started,
        interval: 1.0 / played.frame_rate,
        frames: played.frames as usize,
    };
    let own = &played.on_time_by_second;
    let mut counts = own.clone();
    if trial.report.duration_ms > 0.0 {
        let arrivals = trial.report.display_changes_ms.iter().map(|ms| ms / 1e3);
        let seen = schedule.by_second(&schedule.filled(&arrivals.collect::<Vec<_>>()));
        counts = seen.iter().zip(own).map(|(a, b)| *a.min(b)).collect();
    }
    let under_load = |counts: &[u32]| -> Vec<f64> {
        let seconds = (0..).map(|second| played.started + f64::from(second));
        (seconds.zip(counts))
            .filter(|(start, _)| start + 1.0 > loaded.start && *start < loaded.end)
            .map(|(_, &count)| f64::from(count))
            .collect()
    };
    let percent = |counts: &[u32]| {
        let counts = under_load(counts);
        let on_time = counts.iter().fold(0.0, |sum, count| sum + count);
        100.0 * on_time / (counts.len() as f64 * played.frame_rate).max(1.0)
    };
    let axes = Axes {
        x: "seconds",
        y: "frames on time",
        logarithmic: false,
    };
    let curve = (1..).map(f64::from).zip(counts.iter().map(|&it| it.into()));
    let worst = under_load(&counts).into_iter().reduce(f64::min);
    Sample::of(percent(&counts))
        .detail("by the player's word", percent(own), "%")
        .detail("worst second", worst.unwrap_or(0.0), "")
        .curve("", axes, curve.collect())
}
