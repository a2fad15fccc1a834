//! One run of the guest, from the options to the exit status.

use std::ffi::OsString;
use std::io::Read;
use std::mem;
use std::path::Path;

use redline_abi::boot::Config;
use redline_abi::layout::{self, DISPLAY_HEIGHT, DISPLAY_WIDTH};

use crate::cli::{DisplayMode, RunOptions};
use crate::configure::{self, configure, random};
use crate::disk::Image;
use crate::disk::copy_out::{CopyOut, copy_all};
use crate::display::{Controls, Screen, Viewer};
use crate::failure::{Context, Result, printable, say};
use crate::input::StandardInput;
use crate::mailbox::mailbox;
use crate::network::Network;
use crate::output_file::OutputFile;
use crate::records::Records;
use crate::report::Report;
use crate::root::Root;
use crate::shares::{self, Shares};
use crate::spec_table::SpecTable;
use crate::supervisor::{Ending, Summary, Supervisor};
use crate::terminal::Terminal;
use crate::vm::{Host, Kernel, Vm};
use crate::{audio, builtin, hints, host_settings, streams};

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
    if options.realtime {
        crate::vm::check_realtime()?;
    }
    let outputs = Outputs::open(options)?;
    let audio = audio::Output::open(options.audio())?;
    let network = Network::open(options)?;
    let workdir = configure::workdir(options)?;
    let prepare = |argument: &OsString| CopyOut::prepare(argument, &workdir);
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
    let known_damage = stored.as_ref().and_then(Image::damage_warning);
    known_damage.iter().for_each(say);
    let mut root = Root::over(shares::lower(options)?, table.text, stored)?;
    let shares = Shares::place(options, &mut root)?;
    root.provide_host_names(network.names.as_ref().map(|names| &*names.settings))?;
    root.provide_udev_data()?;
    let (terminal, typed) = Terminal::find().unzip();
    let configured = configure(options, workdir, command, terminal.is_some(), &mut root);
    // Damage makes files seem missing, so it is the better explanation.
    root.check_image()?;
    let config = Config {
        spec_targets: root.link_targets(table.entries.iter().map(|entry| &*entry.path)),
        specs: table.entries,
        shares: shares.places(),
        published: options.publish.iter().map(|port| port.guest).collect(),
        resolvers: network.names.as_ref().map(|names| names.addresses()),
        report: trace || options.report.is_some(),
        trace,
        realtime: options.realtime,
        unikernel: options.unikernel,
        sound: audio.is_some(),
        // KVM keeps one vCPU's counter from going back on any host.
        counters_differ: options.cpus > 1 && !host_settings::has_stable_tsc(),
        ..configured?
    };

    let files = shares.device(options, &config.user)?;
    let host = Host::open()?;
    let image = root.into_image(options.disk.as_deref(), options.disk_size, random()?)?;
    if !config.discard_disk {
        image.complete()?;
    }
    let mut records = Records::default();
    records.traffic = network.traffic.clone();
    let sockets = network.into_device(options)?;
    let ledger = config.report.then(|| records.ledger());
    let (disk, plug) = image.attach(options, ledger, mailbox.clone())?;
    let gpu = redline_devices::gpu(DISPLAY_WIDTH, DISPLAY_HEIGHT, Box::new(screen.clone()));
    let stdin = StandardInput::new().cannot("look at standard input")?;
    let input = typed.map_or(Box::new(stdin.clone()) as Box<dyn Read + Send>, |typed| {
        Box::new(typed)
    });
    let (mut devices, commands) = streams::consoles(&mailbox, input)?;
    let audio = audio.map(|it| it.into_device(records.sound.clone(), mailbox.clone()));
    let (card, recording) = audio.transpose()?.unzip();
    devices.extend(card.map(|card| (layout::Device::Sound, card)));
    devices.extend(inputs);
    devices.extend(sockets.map(|sockets| (layout::Device::Sockets, sockets)));
    devices.extend(files.map(|files| (layout::Device::Shares, files)));
    devices.extend([(layout::Device::Root, disk), (layout::Device::Gpu, gpu)]);
    let vm = Vm::new(
        &host,
        options.memory,
        options.cpus,
        options.realtime,
        devices,
    )?;

    let supervisor = Supervisor::new(inbox, commands, viewer, records, &config.program)?;
    stdin.watch_signals().cannot("catch signals")?;
    let raw = terminal
        .map(|terminal| terminal.take_over(&mailbox))
        .transpose()?;
    if options.report.is_some() {
        screen.time_changes();
    }
    vm.boot(&kernel, &config, mailbox)?;
    let mut summary = supervisor.watch(options.timeout)?;
    drop(raw);
    stdin.finish(summary.records.input_taken);

    if let Some(Err(failure)) = recording.flatten().map(audio::Recording::finish) {
        summary.fail(failure);
    }
    if known_damage.is_none() && matches!(summary.ending, Ending::Exited(_)) {
        summary.warnings.extend(image.damage_warning());
    }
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
    if matches!(summary.ending, Ending::Exited(_)) && summary.ending.status() != 0 {
        messages.extend(hints::missing_file(&summary.records.looked_for));
    }
    if summary.records.host_made_late && !options.realtime {
        messages.push("the host kept the guest waiting, so programs missed deadlines; if it is busy, add --realtime".into());
    }
    if options.reserve.is_some() {
        messages.extend(hints::short_budget(&summary.records));
    }
    let written = summary.records.written.as_ref();
    messages.extend(written.map(|path| hints::discarded_file(path, options.has_shares())));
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
