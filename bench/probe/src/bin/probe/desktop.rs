//! A model of the desktop of the paper's Figure 6: a display server, a player that draws through
//! it, and a window manager that floods it.
//!
//! Requests wait in one FIFO. A repaint costs the server twice what it costs the window manager,
//! and a frame costs the player as much as ours takes to decode one.

use std::ffi::CStr;
use std::fs::File;
use std::hint::black_box;
use std::io::{Read, Write};
use std::path::Path;

use anyhow::Result;
use redline_images::clip::{HEIGHT, WIDTH};
use redline_images::framebuffer::Framebuffer;
use redline_images::process::{catch_interrupts, is_interrupted};
use redline_images::stats::Playback;
use redline_probe::FRAME_RATE;

use crate::cost::compute;
use crate::{check, now, sleep_until};

const REQUESTS: &CStr = c"requests";
const REPLIES: &CStr = c"replies";
/// A FIFO of 64 KiB holds 256 requests. The first byte of one is 0 for a repaint, and otherwise
/// the shade of a frame.
type Request = [u8; 256];
/// Steps of [`compute`], of about 2 ns each.
const REQUEST_STEPS: usize = 250_000;
const REPAINT_STEPS: usize = 2 * REQUEST_STEPS;
const DECODE_STEPS: usize = 3 * REQUEST_STEPS;

fn open(fifo: &CStr) -> Result<File> {
    Ok(File::options()
        .read(true)
        .write(true)
        .open(fifo.to_str()?)?)
}

pub fn serve(display: bool) -> Result<()> {
    for fifo in [REQUESTS, REPLIES] {
        // SAFETY: the name is a C string.
        check(unsafe { libc::mkfifo(fifo.as_ptr(), 0o600) })?;
    }
    let (mut requests, mut replies) = (open(REQUESTS)?, open(REPLIES)?);
    let screen = display.then(|| Framebuffer::open(Path::new("/dev/fb0"), Some([WIDTH, HEIGHT])));
    let (mut screen, mut unseen) = (screen.transpose()?, vec![[0; 4]; WIDTH * HEIGHT]);
    println!("serving");
    loop {
        let mut request: Request = [0; _];
        requests.read_exact(&mut request)?;
        match request[0] {
            0 => compute(REPAINT_STEPS),
            shade => {
                match &mut screen {
                    Some(screen) => {
                        screen.rows().for_each(|row| row.fill([shade; 4]));
                        screen.present();
                    }
                    None => black_box(&mut unseen).fill([shade; 4]),
                }
                replies.write_all(&[0])?;
            }
        }
    }
}

pub fn flood(seconds: f64) -> Result<()> {
    let (mut requests, end) = (open(REQUESTS)?, now() + seconds);
    while now() < end {
        compute(REQUEST_STEPS);
        requests.write_all(&[0; size_of::<Request>()])?;
    }
    Ok(())
}

/// Like our player, it skips a frame once the next is due.
pub fn animate() -> Result<Playback> {
    catch_interrupts();
    let (mut requests, mut replies) = (open(REQUESTS)?, open(REPLIES)?);
    let interval = 1.0 / f64::from(FRAME_RATE);
    let mut played = Playback {
        started: now() + interval,
        frame_rate: FRAME_RATE.into(),
        ..Playback::default()
    };
    while !is_interrupted() {
        let due = played.started + played.frames as f64 * interval;
        if now() < due + interval {
            compute(DECODE_STEPS);
            sleep_until(due);
            let request: Request = [(played.frames % 255) as u8 + 1; _];
            requests.write_all(&request)?;
            replies.read_exact(&mut [0])?;
            played.max_delay_ms = played.max_delay_ms.max((now() - due) * 1e3);
        }
        let second = (played.frames / u64::from(FRAME_RATE)) as usize;
        played.on_time_by_second.resize(second + 1, 0);
        played.on_time_by_second[second] += u32::from(now() < due + interval);
        played.frames += 1;
    }
    played.on_time_by_second.pop();
    Ok(played)
}
