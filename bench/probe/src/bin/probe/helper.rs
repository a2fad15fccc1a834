//! A client that needs a helper's work for each of its frames.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use anyhow::Result;
use redline_images::process::cpu_time;
use redline_probe::Point;
use rustix::event::{PollFd, PollFlags, poll};

use crate::{now, sleep_until};

const SOCKET: &str = "helper.socket";
const FRAME: f64 = 0.04;
const WORK: Duration = Duration::from_millis(3);

pub fn help() -> Result<()> {
    let listener = UnixListener::bind(SOCKET)?;
    println!("listening");
    let mut client = listener.accept()?.0;
    while client.read(&mut [0])? > 0 {
        let enough = cpu_time() + WORK;
        while let left @ 1e-9.. = enough.saturating_sub(cpu_time()).as_secs_f64() {
            let until = now() + left;
            while now() < until {}
        }
        client.write_all(b"r")?;
    }
    Ok(())
}

pub fn ask(seconds: f64, polls: bool) -> Result<Vec<Point>> {
    let mut helper = UnixStream::connect(SOCKET)?;
    let (start, frames, mut on_time) = (now() + FRAME, (seconds / FRAME) as u32, 0);
    for due in (1..=frames).map(|frame| start + f64::from(frame) * FRAME) {
        // A frame whose time has passed is dropped.
        if now() < due {
            sleep_until(due - FRAME);
            helper.write_all(b"q")?;
            if polls {
                poll(&mut [PollFd::new(&helper, PollFlags::IN)], None)?;
            }
            helper.read_exact(&mut [0])?;
            on_time += u32::from(now() < due);
        }
    }
    Ok(vec![(
        start,
        100.0 * f64::from(on_time) / f64::from(frames),
    )])
}
