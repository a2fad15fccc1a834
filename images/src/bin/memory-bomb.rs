//! The paper's memory bomb (§8.2): tasks that write to each of their pages, over and over.
//!
//! Each task watches the clock itself, so the bomb ends even if the parent is killed or starved.

use std::hint::black_box;
use std::io::{self, BufRead, BufReader, PipeWriter, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lexopt::prelude::*;
use memmap2::MmapMut;
use redline_images::barrier::Barrier;
use redline_images::clock;
use redline_images::load_options::LoadOptions;
use redline_images::process::major_faults;
use redline_images::stats::{MemoryBomb, MemoryTask};

const USAGE: &str = "\
Usage: memory-bomb [OPTIONS]

Forks tasks that each fill some memory, and then check and rewrite every page of it in a loop.
It always ends by itself, and fails if a page was wrong or a task was killed.

  --tasks N           how many tasks (default: 1)
  --size MIB          the memory of each (default: 100)
  --duration SECONDS  how long they loop, from when all have filled their memory (default: 10)
  --stats             report as JSON";

const PAGE: usize = 4096;
/// A page is stamped once in each of these, the least that a disk can get wrong.
const SECTOR: usize = 512;

struct Options {
    tasks: u16,
    size: u32,
    load: LoadOptions,
}

/// `None` if the user asked for help.
fn parse_options() -> Result<Option<Options>, lexopt::Error> {
    let (mut tasks, mut size) = (1, 100);
    let load = LoadOptions::parse(|name, parser| {
        match name {
            "tasks" => tasks = parser.value()?.parse()?,
            "size" => size = parser.value()?.parse()?,
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    match load {
        Some(_) if tasks == 0 || size == 0 => Err("--tasks and --size must be at least 1".into()),
        _ => Ok(load.map(|load| Options { tasks, size, load })),
    }
}

fn main() -> ExitCode {
    redline_images::main("memory-bomb", USAGE, parse_options(), run)
}

fn run(options: &Options) -> Result<()> {
    let started = clock::now();
    // It is untouched, so each task gets pages of its own.
    let mut memory = MmapMut::map_anon((options.size as usize) << 20)
        .with_context(|| format!("cannot map {} MiB (try a smaller --size)", options.size))?;
    let barrier = Barrier::new().context("cannot make a pipe")?;
    let (results, sender) = io::pipe().context("cannot make a pipe")?;
    for number in 0..options.tasks {
        // SAFETY: there is one thread, so the child's copy of memory is consistent.
        match unsafe { libc::fork() } {
            0 => {
                let failed =
                    task(number, &mut memory, options.load.duration, barrier, sender).is_err();
                // SAFETY: `_exit` has no preconditions. It skips the parent's exit handlers.
                unsafe { libc::_exit(failed.into()) }
            }
            -1 => Err(io::Error::last_os_error())
                .with_context(|| format!("cannot fork task {} (try fewer --tasks)", number + 1))?,
            _ => {}
        }
    }
    drop(sender);

    let gate = barrier.wait_for_all()?;
    let full_size = clock::now();
    drop(gate);
    writeln!(
        io::stdout(),
        "memory-bomb: at full size, {} x {} MiB",
        options.tasks,
        options.size
    )?;
    let tasks = BufReader::new(results)
        .lines()
        .map(|line| Ok(serde_json::from_str(&line?)?));
    let bomb = MemoryBomb {
        tasks: tasks.collect::<Result<_>>()?,
        started: started.as_secs_f64(),
        full_size: full_size.as_secs_f64(),
        stopped: (full_size + options.load.duration).as_secs_f64(),
    };
    // SAFETY: `wait` accepts a null pointer.
    while unsafe { libc::wait(std::ptr::null_mut()) } > 0 {}

    let report = if options.load.stats {
        serde_json::to_string(&bomb)?
    } else {
        describe(&bomb)
    };
    io::stdout().write_all((report + "\n").as_bytes())?;
    let wrong: u64 = bomb.tasks.iter().map(|task| task.wrong_pages).sum();
    ensure!(
        wrong == 0,
        "{wrong} pages did not hold what was written to them"
    );
    let killed = usize::from(options.tasks) - bomb.tasks.len();
    ensure!(
        killed == 0,
        "{killed} of the tasks were killed; if for memory, lower --size or add swap"
    );
    Ok(())
}

fn describe(bomb: &MemoryBomb) -> String {
    let line = |task: &MemoryTask| {
        let whole = task.resident_at.map_or("never".into(), |at| {
            format!("after {:.1} s", at - bomb.started)
        });
        format!(
            "memory-bomb: {:.2} passes, {} major faults, {} wrong pages; whole working set {whole}",
            task.passes, task.major_faults, task.wrong_pages
        )
    };
    bomb.tasks.iter().map(line).collect::<Vec<_>>().join("\n")
}

fn task(
    number: u16,
    memory: &mut [u8],
    duration: Duration,
    barrier: Barrier,
    mut results: PipeWriter,
) -> Result<()> {
    let mut pages = Pages {
        pages: memory.as_chunks_mut().0,
        owner: number,
        pass: 0,
        visits: 0,
        wrong: 0,
    };
    pages.rewrite(Duration::MAX);
    barrier.arrive()?;
    let stop = clock::now() + duration;
    let mut resident_at = None;
    loop {
        let (began, faults) = (clock::now(), major_faults());
        if !pages.rewrite(stop) {
            break;
        }
        if resident_at.is_none() && major_faults() == faults {
            resident_at = Some(began.as_secs_f64());
        }
    }
    let result = MemoryTask {
        passes: pages.visits as f64 / pages.pages.len() as f64,
        wrong_pages: pages.wrong,
        major_faults: major_faults(),
        resident_at,
    };
    // One short write, so that the tasks' lines do not mix.
    Ok(results.write_all((serde_json::to_string(&result)? + "\n").as_bytes())?)
}

/// One task's memory.
struct Pages<'a> {
    pages: &'a mut [[u8; PAGE]],
    owner: u16,
    /// How many passes are complete.
    pass: u64,
    visits: u64,
    wrong: u64,
}

impl Pages<'_> {
    /// Checks and stamps each page. Returns whether it got through them all before `stop`.
    fn rewrite(&mut self, stop: Duration) -> bool {
        /// Reading the clock costs about as much as a page does.
        const PAGES_PER_GLANCE: usize = 16;
        for (index, page) in self.pages.iter_mut().enumerate() {
            if index % PAGES_PER_GLANCE == 0 && clock::now() >= stop {
                return false;
            }
            let mut right = true;
            for (part, sector) in black_box(page).chunks_exact_mut(SECTOR).enumerate() {
                let place = u64::from(self.owner) << 48 | (index * PAGE + part * SECTOR) as u64;
                let word = &mut sector[..size_of::<u128>()];
                right &= *word == stamp(place, self.pass);
                word.copy_from_slice(&stamp(place, self.pass + 1));
            }
            self.visits += 1;
            self.wrong += u64::from(!right);
        }
        self.pass += 1;
        true
    }
}

/// What a place holds after so many passes. Fresh memory is zero.
fn stamp(place: u64, passes: u64) -> [u8; 16] {
    let place = if passes == 0 { 0 } else { place };
    (u128::from(place) << 64 | u128::from(passes)).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_misplaced_stale_and_torn_pages_are_noticed() {
        let mut memory = [[0; PAGE]; 6];
        let mut pages = Pages {
            pages: &mut memory,
            owner: 0,
            pass: 0,
            visits: 0,
            wrong: 0,
        };
        pages.rewrite(Duration::MAX);
        let old = pages.pages.to_vec();
        pages.rewrite(Duration::MAX);
        assert_eq!(pages.wrong, 0);
        pages.pages[0] = [0; PAGE];
        pages.pages[1] = pages.pages[5];
        pages.pages[2] = old[2];
        pages.pages[3][PAGE - SECTOR..].copy_from_slice(&old[3][PAGE - SECTOR..]);
        pages.rewrite(Duration::MAX);
        assert_eq!((pages.wrong, pages.visits), (4, 18));
    }
}
