//! One run of the guest, from the options to the exit status.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{env, mem};

use redline_abi::boot::Config;
use redline_abi::layout::{self, DISPLAY_HEIGHT, DISPLAY_WIDTH};
use rustix::rand::{GetRandomFlags, getrandom};

use crate::cli::{DisplayMode, RunOptions, UserSpec};
use crate::disk::Image;
use crate::disk::copy_out::{CopyOut, copy_all};
use crate::display::{Controls, Screen, Viewer};
use crate::failure::{Context, Result, printable, say};
use crate::mailbox::mailbox;
use crate::output_file::OutputFile;
use crate::records::Records;
use crate::report::Report;
use crate::root::Root;
use crate::spec_table::SpecTable;
use crate::supervisor::{Ending, Summary, Supervisor};
use crate::terminal::{self, Terminal};
use crate::user::Account;
use crate::vm::{Host, Kernel, Vm};
use crate::{builtin, streams};

const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// The most bytes in an `/etc/passwd` or `/etc/group` that `--user` reads.
const MAX_ACCOUNT_FILE: u64 = 16 << 20;

/// Returns the exit status.
pub fn run(options: &RunOptions) -> Result<u8> {
    execute(options, options.trace.is_some()).map(|summary| summary.ending.status())
}

/// Runs the guest with a trace, and returns all that is known. The user has had its messages.
pub fn observe(options: &RunOptions) -> Result<Summary> {
    execute(options, true)
}

/// Whatever can be refused is refused before the guest starts.
fn execute(options: &RunOptions, trace: bool) -> Result<Summary> {
    let table = SpecTable::load(options.spec.as_deref())?;
    let kernel = Kernel::open(options.kernel.as_deref())?;
    let outputs = Outputs::open(options)?;
    let prepare = |argument: &OsString| CopyOut::prepare(argument, &options.workdir);
    let copies: Vec<_> = options
        .copy_out
        .iter()
        .map(prepare)
        .collect::<Result<_>>()?;
    let (mailbox, inbox) = mailbox()?;
    let screen = Screen::new(mailbox.clone());
    let (controls, inputs) = Controls::new();
    let mut viewer = Viewer::new(options.display, screen.clone(), controls, mailbox.clone());
    let command = command(options, &mut viewer)?;

    let stored = options.disk.as_deref().map_or(Ok(None), Image::open)?;
    let mut root = Root::new(table.text, stored)?;
    let (terminal, typed) = Terminal::find().unzip();
    let configured = configure(options, command, terminal.is_some(), &mut root);
    // Damage makes files seem missing, so it is the better explanation.
    root.check_image()?;
    let config = Config {
        specs: table.entries,
        report: trace || options.report.is_some(),
        trace,
        ..configured?
    };

    let host = Host::open()?;
    let image = root.into_image(options.disk.as_deref(), options.disk_size, random()?)?;
    if !config.discard_disk {
        image.complete()?;
    }
    let records = Records::default();
    let ledger = config.report.then(|| records.ledger());
    let (disk, plug) = image.attach(options, ledger, mailbox.clone())?;
    let gpu = redline_devices::gpu(DISPLAY_WIDTH, DISPLAY_HEIGHT, Box::new(screen.clone()));
    let (mut devices, commands) = streams::consoles(&mailbox, typed)?;
    devices.extend(inputs);
    devices.extend([(layout::Device::Root, disk), (layout::Device::Gpu, gpu)]);
    let vm = Vm::new(&host, options.memory, options.cpus, devices)?;

    let supervisor = Supervisor::new(inbox, commands, viewer, records, &config.program)?;
    let raw = terminal
        .map(|terminal| terminal.take_over(&mailbox))
        .transpose()?;
    if options.report.is_some() {
        screen.time_changes();
    }
    vm.boot(&kernel, &config, mailbox)?;
    let mut summary = supervisor.watch(options.timeout)?;
    drop(raw);

    if !copies.is_empty() {
        plug.pull();
        let copied = copy_all(&copies, &image, &mut summary.warnings);
        copied.unwrap_or_else(|failure| summary.fail(failure));
    }
    let unwritten = outputs.write(&config, &screen, &mut summary);
    conclude(options, &mut summary);
    unwritten.map(|()| summary)
}

/// The user's command, or else the demo's.
fn command(options: &RunOptions, viewer: &mut Viewer) -> Result<Vec<OsString>> {
    if options.display == DisplayMode::Window {
        viewer.connect().map_err(|cause| Viewer::failure(&cause))?;
    }
    if !options.command.is_empty() {
        return Ok(options.command.clone());
    }
    let mut demo = vec![builtin::DEMO, "--tour"];
    if let Err(cause) = viewer.connect() {
        demo.pop();
        let how_long = match options.timeout {
            Some(_) => "until the timeout",
            None => {
                demo.push("--once");
                "once"
            }
        };
        say(format_args!(
            "no display ({cause}), so the video plays unseen, {how_long}; --screenshot saves a frame"
        ));
    }
    Ok(demo.into_iter().map(OsString::from).collect())
}

/// All of the configuration but the specs and what is to be recorded. Adds the user's files and the
/// program to `root`.
fn configure(
    options: &RunOptions,
    command: Vec<OsString>,
    has_terminal: bool,
    root: &mut Root,
) -> Result<Config> {
    let added: Vec<_> = options
        .add
        .iter()
        .map(|addition| root.add(addition))
        .collect::<Result<_>>()?;
    let account = (options.user.as_ref().map(|user| find_account(user, root))).transpose()?;
    let term = env::var_os("TERM").filter(|_| has_terminal);
    let environment = environment(options, account.as_ref(), term.as_deref());
    let variable = |name: &[u8]| {
        environment
            .iter()
            .find_map(|&(known, value)| (known == name).then_some(value))
    };
    root.set_library_path(variable(b"LD_LIBRARY_PATH").unwrap_or_default());
    added.iter().try_for_each(|path| root.add_libraries(path))?;
    if let Some(term) = variable(b"TERM") {
        root.add_terminfo(OsStr::from_bytes(term))?;
    }
    let workdir = Path::new("/").join(&options.workdir);
    root.check_workdir(&workdir)?;
    let search_path = OsStr::from_bytes(environment[0].1);
    let program = root.provide_program(&command[0], &workdir, search_path)?;
    let user = account
        .as_ref()
        .map(|account| account.user.clone())
        .unwrap_or_default();
    if user.uid != 0 {
        root.set_user(&user);
        let needed = [workdir.clone(), workdir.join(&program)];
        root.warn_of_closed_folder(&user, needed.iter().chain(&added).map(PathBuf::as_path));
    }
    let assignment = |(name, value)| [name, b"=".as_slice(), value].concat();
    Ok(Config {
        program: program.into_os_string().into_vec(),
        arguments: command.into_iter().map(OsString::into_vec).collect(),
        environment: environment.into_iter().map(assignment).collect(),
        workdir: workdir.into_os_string().into_vec(),
        user,
        disabled: options.disabled(),
        merge_output: streams::outputs_are_merged(),
        swap_size: options.swap_size(),
        discard_disk: options.disk.is_none() && options.copy_out.is_empty(),
        terminal: has_terminal.then(terminal::size),
        seed: random()?,
        ..Config::default()
    })
}

fn find_account(user: &UserSpec, root: &Root) -> Result<Account> {
    let read = |path| root.read(Path::new(path), MAX_ACCOUNT_FILE);
    user.resolve(&read("/etc/passwd")?, &read("/etc/group")?)
}

/// The program's variables, by name and value. `PATH` is the first.
fn environment<'a>(
    options: &'a RunOptions,
    account: Option<&'a Account>,
    term: Option<&'a OsStr>,
) -> Vec<(&'a [u8], &'a [u8])> {
    let home = account.map_or(&b"/root"[..], |account| &account.home);
    let mut environment: Vec<(&[u8], &[u8])> =
        vec![(b"PATH", DEFAULT_PATH.as_bytes()), (b"HOME", home)];
    if let Some(name) = account.and_then(|account| account.name.as_deref()) {
        environment.extend([(&b"USER"[..], name), (b"LOGNAME", name)]);
    }
    environment.extend(term.map(|term| (&b"TERM"[..], term.as_bytes())));
    for (name, value) in &options.env {
        match environment.iter_mut().find(|(known, _)| known == name) {
            Some(variable) => variable.1 = value,
            None => environment.push((name, value)),
        }
    }
    environment
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    // Linux fills up to 256 bytes in one call.
    getrandom(&mut bytes[..], GetRandomFlags::empty()).cannot("get random bytes")?;
    Ok(bytes)
}

/// The files that the user asked for.
struct Outputs {
    report: Option<OutputFile>,
    trace: Option<OutputFile>,
    screenshot: Option<OutputFile>,
}

impl Outputs {
    fn open(options: &RunOptions) -> Result<Self> {
        let open = |path: Option<&Path>| path.map(OutputFile::open).transpose();
        Ok(Self {
            report: open(options.report.as_deref())?,
            trace: open(options.trace.as_deref())?,
            screenshot: open(options.screenshot.as_deref())?,
        })
    }

    fn write(self, config: &Config, screen: &Screen, summary: &mut Summary) -> Result<()> {
        let report = self.report.map_or(Ok(()), |file| {
            let report = Report::new(config, &summary.records, &summary.ending, screen.shown());
            file.write(|out| report.write(out))
        });
        let trace = self.trace.map_or(Ok(()), |file| {
            if let dropped @ 1.. = summary.records.trace.dropped {
                let warning = format!("the trace lacks {dropped} events; trace a shorter run");
                summary.warnings.push(warning);
            }
            file.write(|out| crate::trace::write(&summary.records, out))
        });
        match (self.screenshot, screen.latest()) {
            (Some(file), Some(frame)) => {
                file.write(|out| crate::display::write_png(&frame, out))?
            }
            (Some(_), None) => {
                let warning = "there is no screenshot, since the guest never drew to /dev/fb0";
                summary.warnings.push(warning.into());
            }
            (None, _) => {}
        }
        report.and(trace)
    }
}

/// Says what there is to say.
fn conclude(options: &RunOptions, summary: &mut Summary) {
    let mut messages = mem::take(&mut summary.warnings);
    messages.extend(out_of_memory_warning(&summary.records));
    match (&summary.ending, &options.spec) {
        (Ending::Failed(failure), _) => messages.push(failure.message.clone()),
        (_, Some(table)) if summary.records.applied_specs.is_empty() && !options.disabled().cpu => {
            messages.push(format!(
                "{}: none of its lines ever applied; a line must give the program's path in the \
                 guest, as --report shows it",
                table.display()
            ));
        }
        _ => {}
    }
    // Whoever ended the run from outside must not be kept waiting by a reader that has stalled.
    let impatient = matches!(summary.ending, Ending::Timeout | Ending::Signal(_));
    if !(messages.is_empty() || impatient && streams::stderr_is_stuck()) {
        messages.iter().for_each(say);
    }
}

fn out_of_memory_warning(records: &Records) -> Option<String> {
    let ((pid, path), rest) = records.out_of_memory.split_first()?;
    let others = match rest.len() {
        0 => String::new(),
        count => format!(" and {count} more"),
    };
    Some(format!(
        "the guest ran out of memory and killed {} (process {pid}){others}; raise --memory or --swap",
        printable(path)
    ))
}

#[cfg(test)]
mod tests {
    use clap::Parser;
    use redline_abi::boot::User;

    use super::*;
    use crate::cli::Cli;

    /// The user, and the variables after `PATH`.
    fn configured(options: &str) -> (User, String) {
        let cli = Cli::parse_from(format!("vmm {options} -- player").split_whitespace());
        let mut root = Root::new(Vec::new(), None).unwrap();
        let config = configure(&cli.run, cli.run.command.clone(), false, &mut root).unwrap();
        (config.user, printable(&config.environment[1..].join(&b' ')))
    }

    #[test]
    fn the_environment_follows_the_user_unless_it_is_given() {
        let user = |id| User {
            uid: id,
            gid: id,
            groups: vec![id],
        };
        assert_eq!(configured(""), (User::default(), "HOME=/root".into()));
        assert_eq!(configured("--user 1000"), (user(1000), "HOME=/".into()));
        assert_eq!(
            configured("--user nobody:nogroup --env USER=me"),
            (
                user(65534),
                "HOME=/nonexistent USER=me LOGNAME=nobody".into()
            )
        );
    }
}
