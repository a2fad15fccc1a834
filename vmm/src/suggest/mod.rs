//! The `spec suggest` subcommand: runs a program, and writes a line of a spec table for it (§7).

mod advice;
mod pattern;
mod subject;

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use redline_abi::layout::PAGE_SIZE;
use redline_abi::time::Nanos;
use redline_abi::trace::Activity;
use redline_bench::Ticks;

use self::pattern::Timeline;
use self::subject::{Subject, is_alive};
use crate::cli::RunOptions;
use crate::failure::{Context, Result, fail, printable};
use crate::records::Records;
use crate::run;
use crate::supervisor::Ending;

/// How long a program is watched if the user does not say.
const OBSERVATION: Duration = Duration::from_secs(10);

/// Returns the exit status.
pub fn suggest(mut options: RunOptions) -> Result<u8> {
    if options.command.is_empty() {
        fail!("there is no program to watch; write `redline-vmm spec suggest -- PROGRAM`");
    }
    options.timeout.get_or_insert(OBSERVATION);
    let mut stdout = divert_stdout().cannot("send the program's output to standard error")?;
    let ticks = Ticks::now();
    let summary = run::observe(&options)?;
    match summary.ending {
        Ending::Failed(_) => return Ok(summary.ending.status()),
        Ending::Exited(_) if summary.ending.status() != 0 => fail!(
            "the program ended with status {}, so this was no typical run; make it run without \
             `spec suggest` first",
            summary.ending.status()
        ),
        _ => {}
    }
    let text = describe(&options, &summary.records, ticks.stolen_percent_since())?;
    (stdout.write_all(text.as_bytes())).cannot("write to standard output")?;
    Ok(0)
}

/// Makes standard output go where standard error does, and returns the real one.
fn divert_stdout() -> io::Result<File> {
    let real = io::stdout().as_fd().try_clone_to_owned()?;
    rustix::stdio::dup2_stdout(io::stderr())?;
    Ok(real.into())
}

/// The comments and the line for the process that used the most CPU time. The host's own
/// hypervisor took `host_steal` percent of its time meanwhile.
fn describe(options: &RunOptions, records: &Records, host_steal: f64) -> Result<String> {
    let Some(subject) = Subject::busiest(records.processes.iter().map(|record| &record.process))
    else {
        fail!("the guest reported no process, so there is nothing to go by; run it again");
    };
    let (process, mut members) = (subject.process, HashMap::<_, Vec<_>>::new());
    for member in subject.members() {
        members.entry(member.pid).or_default().push(member);
    }
    let mut runs = Vec::new();
    for event in &records.trace.events {
        if let Activity::Run(run) = &event.activity
            && let Some(with_that_id) = members.get(&event.pid)
            && with_that_id
                .iter()
                .any(|member| is_alive(member, event.time.start))
        {
            runs.push((event.time.clone(), run));
        }
    }
    let path = printable(&process.path);
    let timeline = Timeline::new(runs, process.ended);
    let Some(pattern) = timeline.pattern() else {
        fail!("{path} did too little to be measured; give it work to do, or a longer --timeout");
    };
    let advice = advice::advise(&pattern, timeline.threads().min(options.cpus.into()));

    let seconds = (process.ended - process.started).0 as f64 / 1e9;
    let mut comments = vec![format!("Watched {path} for {seconds:.1} s.")];
    if let count @ 1.. = subject.commands.len() {
        comments.push(format!(
            "Its need includes that of {count} short-lived processes that it started."
        ));
    }
    if records.processes.len() > subject.members().count() {
        comments.push(company(records, &process.path));
    }
    if records.trace.dropped > 0 {
        comments.push("The trace filled up, so part of that time was not seen.".into());
    }
    comments.extend(crowding(records));
    comments.extend(hidden_steal(host_steal));
    comments.extend(advice.reasons);
    if !options.publish.is_empty() && advice.spec.starts_with("Iact") {
        comments.push("A server's period is its client's. Keep C/T, and make T the longest delay that you accept.".into());
    }
    let pages = process.memory.peak_resident;
    comments.push(format!(
        "Working set: at most {:.1} MiB, the most that it had in memory.",
        pages as f64 * PAGE_SIZE as f64 / f64::from(1 << 20)
    ));
    let commented = |comments: Vec<String>| -> String {
        comments.iter().map(|text| format!("# {text}\n")).collect()
    };
    if let Some(fields) = advice.spec.strip_prefix("Iact:")
        && is_interpreting(options)
    {
        // A process that the first one starts has the reservation only by inheriting it.
        let flags = if process.parent == 0 { ":R" } else { ":IR" };
        let option = format!("--reserve {}", fields.replace(":R:-:-", flags));
        comments.push(format!(
            "A line for {path} would cover every script that it runs. For this one alone, use:"
        ));
        if options.has_shares() {
            return Ok(commented(comments) + &option + "\n");
        }
        // Without shares the output has always been a table, and scripts rely on that.
        comments.push(format!("  {option}"));
    }
    let line = format!(
        "{}:{}\n",
        String::from_utf8_lossy(&process.path),
        advice.spec
    );
    let reads_back = |entries: Vec<redline_abi::spec::Entry>| matches!(&entries[..], [entry] if entry.path.as_bytes() == process.path);
    if path.as_bytes() != process.path
        || !redline_specs::parse(line.as_bytes()).is_ok_and(reads_back)
    {
        fail!("a spec table cannot name {path}; give the program a plainer name");
    }
    Ok(commented(comments) + &line)
}

/// Whether the command seems to run a script: it has text as its program or as an argument, or an
/// argument that names an archive of classes, a module or code.
fn is_interpreting(options: &RunOptions) -> bool {
    let is_script = |word: &OsString| {
        let (path, mut head) = (Path::new(word), Vec::new());
        path.is_file()
            && File::open(path)
                .and_then(|file| file.take(256).read_to_end(&mut head))
                .is_ok()
            && (!head.is_empty() && !head.contains(&0) || head.starts_with(b"PK\x03\x04"))
    };
    let gives_code = |word: &OsString| ["-c", "-e", "-m", "-cp"].iter().any(|it| word == it);
    options.command.iter().any(is_script) || options.command.get(1).is_some_and(gives_code)
}

/// A word on the other processes of the run.
fn company(records: &Records, path: &[u8]) -> String {
    let all = records.processes.len();
    let processes = records.processes.iter();
    let alike = processes
        .filter(|record| record.process.path == path)
        .count();
    format!("It was the busiest of {all} processes, of which {alike} ran this program.")
}

/// A warning, if the host kept the guest waiting enough to blur the figures.
fn crowding(records: &Records) -> Option<String> {
    const NOTABLE: f64 = 0.05;
    let finish = records.finish.as_ref()?;
    let stolen = pattern::ratio(finish.stolen, Nanos(finish.at.0));
    (stolen > NOTABLE).then(|| {
        format!(
            "The host kept the guest waiting {:.0}% of the time. A quiet host gives better figures.",
            100.0 * stolen
        )
    })
}

/// A warning of time that the guest cannot tell from the program's own. Since the need is that of
/// the costliest periods, a little of it counts for much.
fn hidden_steal(percent: f64) -> Option<String> {
    (percent >= 1.0).then(|| {
        format!(
            "The host's hypervisor stole {percent:.0}% of its time, which inflates the need. A \
             quiet host gives a smaller C."
        )
    })
}
