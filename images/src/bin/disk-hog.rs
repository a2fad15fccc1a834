//! The paper's disk loads (§8.3): tasks that read with O_DIRECT, or rewrite files through the
//! page cache, for a fixed time.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lexopt::prelude::*;
use memmap2::MmapMut;
use redline_images::clock;
use redline_images::load_options::LoadOptions;
use redline_images::stats::{Hog, HogTask};

const USAGE: &str = "\
Usage: disk-hog [OPTIONS] (--read FILE | --write FILE)...

Keeps the disk busy with one process for each file, and reports how far each got.

  --read FILE         read this file over and over with O_DIRECT
  --write FILE        rewrite this file over and over through the page cache, and sync it at the
                      end. What it held is lost
  --chunk MIB         the size of each read (default: 20)
  --size MIB          how much of a file is rewritten (default: 200)
  --duration SECONDS  when the last read or write may begin (default: 10)
  --stats             report as JSON";

const MIB: usize = 1 << 20;

struct Options {
    /// Each file, and whether it is written.
    tasks: Vec<(PathBuf, bool)>,
    chunk: u16,
    size: u32,
    load: LoadOptions,
}

/// `None` if the user asked for help.
fn parse_options() -> Result<Option<Options>, lexopt::Error> {
    let (mut tasks, mut chunk, mut size) = (Vec::new(), 20, 200);
    let load = LoadOptions::parse(|name, parser| {
        match name {
            "read" | "write" => tasks.push((parser.value()?.into(), name == "write")),
            "chunk" => chunk = parser.value()?.parse()?,
            "size" => size = parser.value()?.parse()?,
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    match load {
        Some(_) if chunk == 0 || size == 0 => Err("a size cannot be 0".into()),
        Some(_) if tasks.is_empty() => Err("no file to read or write".into()),
        _ => Ok(load.map(|load| Options {
            tasks,
            chunk,
            size,
            load,
        })),
    }
}

fn main() -> ExitCode {
    redline_images::main("disk-hog", USAGE, parse_options(), run)
}

fn run(options: &Options) -> Result<()> {
    let tasks = match &options.tasks[..] {
        [(file, writes)] => {
            vec![work(file, *writes, options).with_context(|| file.display().to_string())?]
        }
        _ => delegate(options)?,
    };
    let mut out = io::stdout();
    if options.load.stats {
        return Ok(writeln!(out, "{}", serde_json::to_string(&Hog { tasks })?)?);
    }
    for task in tasks {
        let (megabytes, seconds) = (task.bytes as f64 / 1e6, task.ended - task.started);
        let verb = if task.writes { "wrote" } else { "read" };
        writeln!(
            out,
            "disk-hog: {}: {verb} {megabytes:.1} MB in {seconds:.1} s",
            task.file
        )?;
    }
    Ok(())
}

/// Runs this program once for each task.
fn delegate(options: &Options) -> Result<Vec<HogTask>> {
    let program = std::env::current_exe()?;
    let start = |(file, writes): &(PathBuf, bool)| {
        Command::new(&program)
            .arg(if *writes { "--write" } else { "--read" })
            .arg(file)
            .arg(format!("--chunk={}", options.chunk))
            .arg(format!("--size={}", options.size))
            .arg(format!(
                "--duration={}",
                options.load.duration.as_secs_f64()
            ))
            .arg("--stats")
            .stdout(Stdio::piped())
            .spawn()
    };
    let children: Vec<_> = options.tasks.iter().map(start).collect();
    let outputs: Vec<_> = (children.into_iter())
        .map(|child| child?.wait_with_output())
        .collect();
    let mut tasks = Vec::new();
    for output in outputs {
        let output = output.context("cannot start a task")?;
        ensure!(output.status.success(), "a task failed ({})", output.status);
        tasks.extend(serde_json::from_slice::<Hog>(&output.stdout)?.tasks);
    }
    Ok(tasks)
}

fn work(path: &Path, writes: bool, options: &Options) -> Result<HogTask> {
    let started = clock::now();
    let stop = started + options.load.duration;
    let bytes = match writes {
        true => rewrite(path, u64::from(options.size) * MIB as u64, stop),
        false => read(path, usize::from(options.chunk) * MIB, stop),
    };
    Ok(HogTask {
        file: path.display().to_string(),
        writes,
        bytes: bytes?,
        started: started.as_secs_f64(),
        ended: clock::now().as_secs_f64(),
    })
}

fn read(path: &Path, chunk: usize, stop: Duration) -> Result<u64> {
    let file = File::options()
        .read(true)
        .custom_flags(libc::O_DIRECT)
        .open(path)?;
    let size = file.metadata()?.len();
    ensure!(size > 0, "it is empty; name a large file");
    // O_DIRECT needs an aligned buffer.
    let mut buffer = MmapMut::map_anon(chunk)?;
    let mut total = 0;
    for offset in (0..size).step_by(chunk).cycle() {
        total += file.read_at(&mut buffer, offset)? as u64;
        if clock::now() >= stop {
            break;
        }
    }
    Ok(total)
}

fn rewrite(path: &Path, size: u64, stop: Duration) -> Result<u64> {
    let mut file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)?;
    let (buffer, mut total) = (vec![b'x'; MIB], 0);
    while total == 0 || clock::now() < stop {
        if total % size == 0 {
            file.rewind()?;
        }
        file.write_all(&buffer)?;
        total += MIB as u64;
    }
    file.sync_data()?;
    Ok(total)
}
