//! Tasks that note how well they are served.

use std::fs::{self, File};
use std::hint::black_box;
use std::io::Write;
use std::time::Duration;

use anyhow::Result;
use memmap2::MmapMut;
use redline_images::process::{catch_interrupts, cpu_time, is_interrupted, major_faults};
use redline_probe::Point;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::time;

use crate::{now, sleep_until};

const PAGE: usize = 4096;

pub fn tick(wait_until: impl Fn(f64)) -> Vec<Point> {
    const PERIOD: f64 = 0.01;
    catch_interrupts();
    // Filling it now keeps page faults out of the measurement.
    let mut points = black_box(vec![(f64::NAN, f64::NAN); 10_000]);
    points.clear();
    println!("ticking");
    let mut due = now() + PERIOD;
    while !is_interrupted() || due < now() {
        wait_until(due);
        points.push((due, (now() - due) * 1e6));
        due += PERIOD;
    }
    points
}

pub fn tick_by_poll() -> Result<Vec<Point>> {
    let timer = time::timerfd_create(time::TimerfdClockId::Monotonic, time::TimerfdFlags::empty())?;
    Ok(tick(|due| {
        let it_value = Duration::from_secs_f64(due).try_into().expect("it is near");
        let once = time::Itimerspec {
            it_value,
            it_interval: Default::default(),
        };
        time::timerfd_settime(&timer, time::TimerfdTimerFlags::ABSTIME, &once)
            .expect("it is valid");
        while poll(&mut [PollFd::new(&timer, PollFlags::IN)], None).is_err() {}
    }))
}

pub fn mix(seconds: f64) -> Vec<Point> {
    const FRAME: f64 = 0.04;
    const WORK: Duration = Duration::from_millis(24);
    let (start, frames) = (now() + FRAME, (seconds / FRAME) as u32);
    // A frame that is late is given up, so that it does not make the next ones late too.
    let is_on_time = |frame: u32| {
        let due = start + f64::from(frame + 1) * FRAME;
        sleep_until(due - FRAME);
        let used = || {
            Duration::try_from(time::clock_gettime(time::ClockId::ThreadCPUTime))
                .unwrap_or_default()
        };
        let enough = used() + WORK;
        while now() < due {
            let left = enough.saturating_sub(used());
            if left.is_zero() {
                return true;
            }
            let until = due.min(now() + left.as_secs_f64());
            while now() < until {}
        }
        false
    };
    let work = || (0..frames).map(is_on_time).collect::<Vec<_>>();
    let (one, other) = std::thread::scope(|scope| {
        let other = scope.spawn(work);
        (work(), other.join().expect("it does not panic"))
    });
    let on_time = one
        .iter()
        .zip(other)
        .filter(|&(one, other)| *one && other)
        .count();
    vec![(start, 100.0 * on_time as f64 / f64::from(frames))]
}

pub fn grow(mib: u32, seconds: f64) -> Result<Vec<Point>> {
    let mut memory = MmapMut::map_anon((mib as usize) << 20)?;
    println!("growing");
    let (start, pause) = (now(), seconds / (memory.len() / PAGE) as f64);
    for (index, page) in (0..).zip(memory.chunks_mut(PAGE)) {
        while now() < start + f64::from(index) * pause {}
        black_box(page)[0] = 1;
    }
    Ok(vec![(start, 0.0), (now(), 1.0)])
}

pub fn spin(seconds: f64) -> Vec<Point> {
    let tenth = |_| {
        let (start, used) = (now(), cpu_time());
        while now() < start + seconds / 10.0 {}
        (
            start,
            100.0 * (cpu_time() - used).as_secs_f64() / (now() - start),
        )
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
    let (faults, woke) = (major_faults(), now() + seconds);
    sleep_until(woke);
    let intact = black_box(&memory).chunks(PAGE).all(|page| page[0] == 1);
    anyhow::ensure!(intact, "its memory changed while it slept");
    Ok(vec![(woke, (major_faults() - faults) as f64)])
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
