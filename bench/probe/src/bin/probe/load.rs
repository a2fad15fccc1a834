//! Tasks that note how well they are served.

use std::fs::{self, File};
use std::hint::black_box;
use std::io::Write;

use anyhow::Result;
use memmap2::MmapMut;
use redline_probe::Point;

use crate::{catch_stop, now, sleep_until};

const PAGE: usize = 4096;

pub fn tick() -> Vec<Point> {
    const PERIOD: f64 = 0.01;
    let is_stopped = catch_stop();
    // Filling it now keeps page faults out of the measurement.
    let mut points = black_box(vec![(f64::NAN, f64::NAN); 10_000]);
    points.clear();
    println!("ticking");
    let mut due = now() + PERIOD;
    while !is_stopped() || due < now() {
        sleep_until(due);
        points.push((due, (now() - due) * 1e6));
        due += PERIOD;
    }
    points
}

pub fn spin(seconds: f64) -> Vec<Point> {
    let tenth = |_| {
        let (start, used) = (now(), usage().0);
        while now() < start + seconds / 10.0 {}
        (start, 100.0 * (usage().0 - used) / (now() - start))
    };
    (0..10).map(tenth).collect()
}

pub fn save(seconds: f64) -> Result<Vec<Point>> {
    let (mut random, mut points) = (fastrand::Rng::with_seed(1), Vec::new());
    let end = now() + seconds;
    while now() < end {
        let start = now();
        let mut file = File::create("text")?;
        file.write_all(&[b'x'; 30_000])?;
        file.sync_all()?;
        points.push((start, (now() - start) * 1e3));
        // A steady beat could fall in step with write-back.
        sleep_until(now() + 0.5 + random.f64() / 2.0);
    }
    Ok(points)
}

pub fn sleep(mib: u32, seconds: f64) -> Result<Vec<Point>> {
    let mut memory = MmapMut::map_anon((mib as usize) << 20)?;
    memory.fill(1);
    println!("asleep");
    let (faults, woke) = (usage().1, now() + seconds);
    sleep_until(woke);
    let intact = black_box(&memory).chunks(PAGE).all(|page| page[0] == 1);
    anyhow::ensure!(intact, "its memory changed while it slept");
    Ok(vec![(woke, usage().1 - faults)])
}

pub fn watch(name: &str, seconds: f64) -> Result<Vec<Point>> {
    /// Among the fields of `/proc/PID/stat` that follow the name.
    const RESIDENT_PAGES: usize = 21;
    let resident = |entry: fs::DirEntry| {
        let status = fs::read_to_string(entry.path().join("stat")).ok()?;
        let (_, fields) = status.split_once(&format!("({name}) "))?;
        fields.split(' ').nth(RESIDENT_PAGES)?.parse::<usize>().ok()
    };
    let (end, mut points) = (now() + seconds, Vec::new());
    while now() < end {
        let pages: usize = fs::read_dir("/proc")?.flatten().filter_map(resident).sum();
        points.push((now(), (pages * PAGE) as f64 / f64::from(1 << 20)));
        sleep_until(now() + 0.2);
    }
    Ok(points)
}

/// This process's CPU time in seconds, and its major faults.
fn usage() -> (f64, f64) {
    // SAFETY: `rusage` holds only integers, and is valid for the write.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage
    };
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    (
        seconds(usage.ru_utime) + seconds(usage.ru_stime),
        usage.ru_majflt as f64,
    )
}
