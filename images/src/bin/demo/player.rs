//! The player as the demo sees it: a child that tells of its frames, and whose spec can change.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Result, ensure};
use redline_images::stats::Shown;
use redline_images::{clip, clock};

use crate::canvas::Rect;
use crate::counters::Counters;

/// How many seconds of the past are kept.
pub const HISTORY: f64 = 20.0;
/// The spec that makes a process best-effort.
const NO_SPEC: &str = "BE";

/// How the kernel treats the player.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum SchedulingClass {
    Reserved,
    /// It has a spec but no reservation: that was refused or revoked, or they are switched off.
    Unreserved,
    #[default]
    NoSpec,
}

/// The player at one time.
#[derive(Clone, Copy)]
pub struct Snapshot {
    pub time: f64,
    /// The frames on time in the second before.
    pub rate: usize,
    pub class: SchedulingClass,
}

pub struct Player {
    child: Child,
    output: ChildStdout,
    /// The start of a line of its output.
    unread: Vec<u8>,
    control: File,
    /// When its first frame was due, and the numbers of its recent frames that were on time.
    start: Option<f64>,
    on_time: VecDeque<u64>,
    pub class: SchedulingClass,
    /// The last interactive spec that it had.
    pub spec: Option<String>,
    pub history: VecDeque<Snapshot>,
    pub has_sound: bool,
}

impl Player {
    pub fn start(place: Rect, repeat: bool) -> Result<Self> {
        let mut child = Command::new("/usr/bin/player")
            .args([
                "--frames",
                "--muted",
                "--at",
                &format!("{},{}", place.x, place.y),
            ])
            .args(repeat.then_some("--loop"))
            .arg("/usr/share/redline/clip.avi")
            .stdout(Stdio::piped())
            .spawn()?;
        let output = child.stdout.take().expect("it is piped");
        // SAFETY: this sets a flag of a descriptor that is open.
        unsafe { libc::fcntl(output.as_raw_fd(), libc::F_SETFL, libc::O_NONBLOCK) };
        let control = format!("/proc/{}/redline", child.id());
        Ok(Self {
            control: File::options().read(true).write(true).open(control)?,
            child,
            output,
            unread: Vec::new(),
            start: None,
            on_time: VecDeque::new(),
            class: SchedulingClass::default(),
            spec: None,
            history: VecDeque::new(),
            has_sound: false,
        })
    }

    /// Catches up with it. Returns whether it is still playing.
    pub fn follow(&mut self) -> Result<bool> {
        let now = clock::now().as_secs_f64();
        let ended = self.output.read_to_end(&mut self.unread).is_ok();
        while let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') {
            let line: Vec<_> = self.unread.drain(..=end).collect();
            match serde_json::from_slice::<Shown>(&line) {
                Ok(frame) => {
                    self.start.get_or_insert(frame.due);
                    self.on_time.extend(frame.on_time.then_some(frame.number));
                }
                // That is its closing report.
                Err(_) => io::stdout().write_all(&line)?,
            }
        }
        if ended {
            let status = self.child.wait()?;
            ensure!(status.success(), "the player failed ({status})");
            return Ok(false);
        }
        // It has no counters once it is on its way out.
        _ = self.read_standing();
        if let Some(rate) = (self.start).and_then(|start| rate(&mut self.on_time, now - start)) {
            self.history
                .retain(|snapshot| snapshot.time > now - HISTORY);
            self.history.push_back(Snapshot {
                time: now,
                rate,
                class: self.class,
            });
        }
        Ok(true)
    }

    fn read_standing(&mut self) -> Result<()> {
        let counters = Counters::read(&self.control)?;
        let spec = counters.text("spec")?;
        self.class = if !spec.starts_with("Iact") {
            SchedulingClass::NoSpec
        } else {
            self.spec = Some(spec.into());
            match counters.text("class")? == "Iact" && counters.number("periods")? > 0.0 {
                true => SchedulingClass::Reserved,
                false => SchedulingClass::Unreserved,
            }
        };
        Ok(())
    }

    /// Takes its spec away, or gives it back. The error is for the screen.
    pub fn toggle_spec(&mut self) -> Result<(), String> {
        let line = match (self.class, &self.spec) {
            (SchedulingClass::NoSpec, Some(spec)) => spec,
            (SchedulingClass::NoSpec, None) => Err("The spec table has no line for the player.")?,
            _ => NO_SPEC,
        };
        let written = self.control.write_at(line.as_bytes(), 0);
        _ = self.read_standing();
        written.map(drop).map_err(|error| match error.raw_os_error() {
            Some(libc::EPERM) => {
                "That takes a line for /usr/bin/demo in the spec table, and flag R for the player.".into()
            }
            Some(libc::EBUSY) => "The kernel has no room for the reservation now.".into(),
            _ => format!("The spec cannot be changed: {error}"),
        })
    }

    /// Turns its sound on or off, once it is playing. The error is for the screen.
    pub fn toggle_sound(&mut self) -> Result<(), String> {
        if !std::path::Path::new(redline_images::SOUND_DEVICE).exists() {
            return Err("There is no sound card. Start redline-vmm with --audio auto.".into());
        }
        if self.start.is_some() {
            self.has_sound = !self.has_sound;
            // SAFETY: `kill` has no preconditions, and the child has not been waited for.
            unsafe { libc::kill(self.child.id() as i32, libc::SIGUSR1) };
        }
        Ok(())
    }

    /// Asks it to report and end.
    pub fn stop(&self) {
        // SAFETY: `kill` has no preconditions, and the child has not been waited for.
        unsafe { libc::kill(self.child.id() as i32, libc::SIGTERM) };
    }
}

/// How many frames were on time, of the last second's worth whose time is up. `None` in the first
/// second. Older frames are forgotten.
fn rate(on_time: &mut VecDeque<u64>, elapsed: f64) -> Option<usize> {
    let end = (elapsed * clip::FRAME_RATE as f64) as u64;
    let first = end.checked_sub(clip::FRAME_RATE as u64)?;
    on_time.retain(|&number| number >= first);
    Some(on_time.iter().filter(|&&number| number < end).count())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_counts_a_second_of_frames_and_falls_when_none_come() {
        let mut on_time = (0..=50).filter(|&number| number != 45).collect();
        let rates = [0.9, 1.01, 2.01, 2.5, 4.0].map(|time| rate(&mut on_time, time));
        assert_eq!(rates, [None, Some(25), Some(24), Some(13), Some(0)]);
    }
}
