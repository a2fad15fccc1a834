//! The command line.

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, Parser, ValueEnum};
use redline_abi::boot::Disabled;
use redline_abi::layout::{MAX_CPUS, MAX_MEMORY, MIN_MEMORY, PAGE_SIZE};
use redline_abi::net::Published;
use redline_abi::spec::Spec;
use redline_devices::block::Model;

const EPILOGUE: &str = "\
On a terminal every key goes to the guest, Ctrl-C included, except Ctrl-], which ends the VM.

Exit status: the program's own, or
  124    --timeout ran out
  125    bad options, or a fault of the monitor or the guest kernel
  126    the program cannot be run
  127    the program was not found
  128+N  signal N ended the program or the monitor";

/// Runs a Linux program in a KVM guest, where a spec table keeps chosen programs
/// responsive beside any load. With no PROGRAM, shows a demo.
#[derive(Debug, Parser)]
#[command(name = "redline-vmm", version, after_help = EPILOGUE)]
#[command(args_conflicts_with_subcommands = true)]
#[command(
    override_usage = "redline-vmm [OPTIONS] [-- PROGRAM [ARG]...]\n       redline-vmm COMMAND"
)]
pub struct Cli {
    #[command(subcommand)]
    pub subcommand: Option<Subcommand>,
    #[command(flatten)]
    pub run: RunOptions,
}

#[derive(Debug, clap::Subcommand)]
pub enum Subcommand {
    /// Write the built-in guest.elf and spec.tab into a folder
    Export {
        /// The folder, which is made if it is missing
        dir: PathBuf,
    },
    /// Work with spec tables
    #[command(subcommand)]
    Spec(SpecCommand),
    /// Check that this host can run the guest
    Doctor,
    /// Run the paper's experiments and the speed benchmarks, and write a page of the results
    Bench(BenchOptions),
}

#[derive(Debug, Args)]
pub struct BenchOptions {
    /// Run the experiments whose names start like this [default: all]
    #[arg(value_name = "NAME")]
    pub names: Vec<String>,
    /// List the experiments instead of running them
    #[arg(long)]
    pub list: bool,
    /// Use short, small loads, and run only the main experiments unless others are named
    #[arg(long)]
    pub quick: bool,
    /// Use loads of full size for at most 6 s, take one sample in each run, and run only the experiments
    /// whose figures the manual gives unless others are named
    #[arg(long, conflicts_with = "quick")]
    pub brief: bool,
    /// How many times to run each
    #[arg(long, value_name = "N", default_value = "1")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub runs: u32,
    /// The folder for results.json and index.html, which is made if it is missing
    #[arg(long, value_name = "DIR", default_value = "redline-bench")]
    pub out: PathBuf,
}

#[derive(Debug, clap::Subcommand)]
pub enum SpecCommand {
    /// Report every error in a table
    Check {
        /// The table
        file: PathBuf,
    },
    /// Watch a program for 10 s or until --timeout, and print a line of a table for it
    ///
    /// The program's own output goes to standard error.
    #[command(override_usage = "redline-vmm spec suggest [OPTIONS] -- PROGRAM [ARG]...")]
    Suggest(Box<RunOptions>),
}

#[derive(Debug, Args)]
pub struct RunOptions {
    /// The guest kernel [default: built in]
    #[arg(long, value_name = "FILE")]
    pub kernel: Option<PathBuf>,
    /// The spec table [default: built in]
    #[arg(long, value_name = "FILE")]
    pub spec: Option<PathBuf>,
    /// Reserve C ms of CPU time in every T ms for the program, as a line of a table would
    #[arg(long, value_name = "C:T[:FLAGS[:PI[:IO]]]", value_parser = reservation)]
    pub reserve: Option<Spec>,
    /// Run the program as it would run here: as you, with your environment, in the current folder,
    /// and able to read all that you can. Only its changes to the current folder reach the host
    #[arg(long, conflicts_with = "root")]
    pub host: bool,
    /// Show a folder of the host's in the guest, by default at its path on the host. Changes reach
    /// the host at once, unless it is read-only; repeatable
    #[arg(long, value_name = "HOST[:GUEST][:ro]")]
    pub share: Vec<OsString>,
    /// Make this folder the guest's root. It is never written to: changes go to the guest's disk
    #[arg(long, value_name = "DIR")]
    pub root: Option<PathBuf>,
    /// Lead a port of the host's to a port of the guest's. ADDR is 127.0.0.1 unless it is given;
    /// repeatable
    #[arg(long, value_name = "[ADDR:]HOSTPORT:GUESTPORT[/udp]")]
    pub publish: Vec<Publication>,
    /// Let the guest connect out, but not to the host's loopback or to link-local addresses
    #[arg(long)]
    pub net: bool,
    /// Keep reservations on a busy host, by running the threads that serve them at real-time priority
    #[arg(long)]
    pub realtime: bool,
    /// Make system calls faster, by taking down the wall between the programs and the guest's kernel.
    /// Only for programs that you trust with the whole guest
    #[arg(long)]
    pub unikernel: bool,
    /// Put a file or folder in the guest, by default at its path on the host, with the shared
    /// libraries that it needs; repeatable
    #[arg(long, value_name = "HOST[:GUEST]")]
    pub add: Vec<OsString>,
    /// At the end, copy a file or folder from the guest to the host; repeatable
    #[arg(long, value_name = "GUEST:HOST")]
    pub copy_out: Vec<OsString>,
    /// Keep the guest's files in this ext3 image, made if missing [default: a temporary one]
    #[arg(long, value_name = "IMAGE")]
    pub disk: Option<PathBuf>,
    /// The size of a new image [default: 8GiB more than its files]
    #[arg(long, value_name = "SIZE", value_parser = any_size)]
    pub disk_size: Option<u64>,
    /// How fast the guest's disk is
    #[arg(long, value_name = "MODEL", default_value = "none")]
    pub disk_model: DiskModel,
    /// The guest's memory, such as 256M or 1GiB
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = memory)]
    pub memory: u64,
    /// How many CPUs the guest has
    #[arg(long, value_name = "N", default_value = "1", value_parser = cpus)]
    pub cpus: u8,
    /// The guest's swap, in a sparse temporary file; 0 for none [default: twice the memory]
    #[arg(long, value_name = "SIZE", value_parser = swap)]
    swap: Option<u64>,
    /// Set a variable in the program's environment; repeatable
    #[arg(long, value_name = "NAME=VALUE")]
    #[arg(value_parser = OsStringValueParser::new().try_map(variable))]
    pub env: Vec<(Vec<u8>, Vec<u8>)>,
    /// The program's working folder in the guest [default: /, or with --host the current folder]
    #[arg(long, value_name = "DIR")]
    pub workdir: Option<PathBuf>,
    /// Run the program as this user of the guest, who then owns the added files; GID may be a name
    /// too [default: root, or with --host you]
    #[arg(long, value_name = "NAME|UID[:GID]", allow_negative_numbers = true)]
    #[arg(value_parser = OsStringValueParser::new().try_map(UserSpec::parse))]
    pub user: Option<UserSpec>,
    /// End the VM after this long, such as 30s or 5m
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    pub timeout: Option<Duration>,
    /// Where the guest's screen goes
    #[arg(long, value_name = "MODE", default_value = "auto")]
    pub display: DisplayMode,
    /// Where the guest's sound goes: to the host's sound server, nowhere, or into a file
    /// [default: none, or auto for the demo]
    #[arg(long, value_name = "auto|none|FILE.wav")]
    #[arg(value_parser = OsStringValueParser::new().try_map(AudioMode::parse))]
    audio: Option<AudioMode>,
    /// At the end, save the last frame that the guest drew
    #[arg(long, value_name = "PNG")]
    pub screenshot: Option<PathBuf>,
    /// At the end, write what the scheduler saw of each process
    #[arg(long, value_name = "JSON")]
    pub report: Option<PathBuf>,
    /// At the end, write a trace of the run that Perfetto opens
    #[arg(long, value_name = "JSON")]
    pub trace: Option<PathBuf>,
    /// Switch mechanisms off, for comparison; separate them with commas
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    disable: Vec<Mechanism>,
    /// The program and its arguments. One that only the host has is added to the guest
    #[arg(last = true, value_name = "PROGRAM")]
    pub command: Vec<OsString>,
}

/// The argument of `--user`.
#[derive(Clone, Debug)]
pub struct UserSpec {
    pub user: NameOrId,
    pub group: Option<NameOrId>,
}

#[derive(Clone, Debug)]
pub enum NameOrId {
    Name(Vec<u8>),
    Id(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum DisplayMode {
    /// A window when the guest first draws, if there is a display
    Auto,
    /// The same, but fail if there is no display
    Window,
    /// No window
    None,
}

#[derive(Clone, Debug)]
pub enum AudioMode {
    Auto,
    /// The guest has no sound card.
    None,
    File(PathBuf),
}

impl AudioMode {
    fn parse(text: OsString) -> Result<Self, &'static str> {
        match text.as_bytes() {
            b"auto" => Ok(Self::Auto),
            b"none" => Ok(Self::None),
            name if name.to_ascii_lowercase().ends_with(b".wav") => Ok(Self::File(text.into())),
            _ => Err("write auto, none, or the name of a file that ends in .wav"),
        }
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum DiskModel {
    /// As fast as the host
    None,
    /// 0.1 ms a request, plus 500 MB/s
    Ssd,
    /// 5400 rpm, 12 ms a seek, 30 MB/s
    Hdd,
}

impl From<DiskModel> for Model {
    fn from(model: DiskModel) -> Self {
        match model {
            DiskModel::None => Self::None,
            DiskModel::Ssd => Self::Ssd,
            DiskModel::Hdd => Self::Hdd,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Mechanism {
    /// CPU reservations
    Cpu,
    /// Protected working sets, and all else that favours interactive tasks in reclaim
    Memory,
    /// The reserve of free memory for interactive tasks
    Reserve,
    /// Slowing best-effort tasks whose pages an interactive one needs
    SpeedBump,
    /// Classes and priorities on the disk
    Io,
    /// A limit on unwritten data for each class
    Dirty,
    /// Everything: a conventional kernel
    All,
}

impl RunOptions {
    /// In bytes, and whole pages.
    pub fn swap_size(&self) -> u64 {
        let bytes = self.swap.unwrap_or(2 * self.memory);
        bytes - bytes % PAGE_SIZE as u64
    }

    /// Whether the guest sees any folder of the host's.
    pub fn has_shares(&self) -> bool {
        self.host || self.root.is_some() || !self.share.is_empty()
    }

    pub fn audio(&self) -> &AudioMode {
        match &self.audio {
            Some(mode) => mode,
            None if self.command.is_empty() => &AudioMode::Auto,
            None => &AudioMode::None,
        }
    }

    pub fn has_network(&self) -> bool {
        self.net || !self.publish.is_empty()
    }

    pub fn disabled(&self) -> Disabled {
        let off = |one| self.disable.contains(&one) || self.disable.contains(&Mechanism::All);
        Disabled {
            cpu: off(Mechanism::Cpu),
            memory: off(Mechanism::Memory),
            reserve: off(Mechanism::Reserve),
            speed_bump: off(Mechanism::SpeedBump),
            io: off(Mechanism::Io),
            dirty: off(Mechanism::Dirty),
        }
    }
}

/// Bytes. Every unit is a power of 1024, however it is spelt.
fn size(text: &str) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let shift = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        "t" | "tb" | "tib" => 40,
        _ => return None,
    };
    let number: f64 = number.trim().parse().ok().filter(|&n| n >= 0.0)?;
    Some((number * (1u64 << shift) as f64) as u64)
}

fn any_size(text: &str) -> Result<u64, &'static str> {
    size(text).ok_or("that is not a size; write one such as 256M or 1GiB")
}

fn memory(text: &str) -> Result<u64, String> {
    match any_size(text)? {
        ..MIN_MEMORY => Err(format!(
            "that is too little memory for the guest; give at least {}M",
            MIN_MEMORY >> 20
        )),
        bytes @ ..=MAX_MEMORY => Ok(bytes),
        _ => Err(format!(
            "that is more memory than the guest can use; give at most {}G",
            MAX_MEMORY >> 30
        )),
    }
}

fn cpus(text: &str) -> Result<u8, String> {
    let count = text
        .parse()
        .ok()
        .filter(|&count| (1..=MAX_CPUS).contains(&usize::from(count)));
    count.ok_or(format!("give a number from 1 to {MAX_CPUS}"))
}

fn swap(text: &str) -> Result<u64, &'static str> {
    const LEAST: u64 = 1 << 20;
    const MOST: u64 = 1 << 40;
    match any_size(text)? {
        bytes @ (0 | LEAST..=MOST) => Ok(bytes),
        _ => {
            Err("the guest cannot use that much or that little swap; give 1M to 1T, or 0 for none")
        }
    }
}

/// A bare number is in seconds.
fn duration(text: &str) -> Result<Duration, &'static str> {
    let parsed = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    let positive = parsed.filter(|duration| !duration.is_zero());
    positive.ok_or("write a time above zero, such as 500ms, 30s or 5m")
}

/// The fields of a table's line from C on.
fn reservation(text: &str) -> Result<Spec, String> {
    let flags = match text.matches(':').count() {
        1..=4 if text.contains(['#', '\n', '\r']) => None,
        1 => Some(":-"),
        2..=4 => Some(""),
        _ => None,
    };
    let flags = flags.ok_or("write C:T in milliseconds, such as 5:30, or C:T:FLAGS:PI:IO")?;
    match redline_specs::parse(format!("/program:Iact:{text}{flags}").as_bytes()) {
        Ok(entries) => Ok(entries[0].spec),
        Err(errors) => Err(errors[0].to_string()),
    }
}

fn variable(text: OsString) -> Result<(Vec<u8>, Vec<u8>), &'static str> {
    let bytes = text.as_bytes();
    match bytes.iter().position(|&byte| byte == b'=') {
        Some(at @ 1..) => Ok((bytes[..at].into(), bytes[at + 1..].into())),
        _ => Err("write a name, `=` and a value, such as LANG=C"),
    }
}

/// An argument of `--publish`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Publication {
    pub host: SocketAddr,
    pub guest: Published,
}

impl FromStr for Publication {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const SYNTAX: &str = "write HOSTPORT:GUESTPORT, such as 8080:80 or [::1]:5353:53/udp";
        let (ports, is_udp) = match text.split_once('/') {
            None => (text, false),
            Some((ports, protocol @ ("tcp" | "udp"))) => (ports, protocol == "udp"),
            Some(_) => return Err("the protocol is /tcp or /udp"),
        };
        let number = |text: &str| {
            let port = text.parse().map(NonZeroU16::get);
            port.or(Err("a port is a number from 1 to 65535"))
        };
        let (host, port) = ports.rsplit_once(':').ok_or(SYNTAX)?;
        let host = match host.rsplit_once(':') {
            None => (Ipv4Addr::LOCALHOST, number(host)?).into(),
            Some((_, port)) => number(port).and(host.parse().or(Err(
                "ADDR is a numeric address, such as 0.0.0.0 or [::1], and HOSTPORT follows it",
            )))?,
        };
        let port = number(port)?;
        let guest = Published { port, is_udp };
        Ok(Self { host, guest })
    }
}

impl UserSpec {
    pub fn parse(text: OsString) -> Result<Self, &'static str> {
        const SYNTAX: &str =
            "write USER or USER:GROUP, each a name or a number, such as nobody or 1000:100";
        let part = |text: &[u8]| match text {
            [b'+' | b'-' | b'0'..=b'9', rest @ ..] if rest.iter().all(u8::is_ascii_digit) => {
                let id = parse_id(text).map(NameOrId::Id);
                id.ok_or("that is not an id; give one from 0 to 4294967294")
            }
            _ if text.is_empty() || text.contains(&b':') => Err(SYNTAX),
            _ => Ok(NameOrId::Name(text.into())),
        };
        let mut parts = text.as_bytes().splitn(2, |&byte| byte == b':').map(part);
        Ok(Self {
            user: parts.next().ok_or(SYNTAX)??,
            group: parts.next().transpose()?,
        })
    }
}

/// A user or group id. The greatest number is none: to the system calls it means "leave as it is".
pub fn parse_id(text: &[u8]) -> Option<u32> {
    let number = str::from_utf8(text).ok()?.parse().ok()?;
    (number != u32::MAX && text[0].is_ascii_digit()).then_some(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_however_spelt() {
        for text in ["1536M", "1536 MB", "1.5GiB", "1.5g", "1610612736"] {
            assert_eq!(memory(text), Ok(1536 << 20), "{text}");
        }
        for text in ["", "M", "-1G", "1X", "nan", "1e9", "512", "15M", "1T"] {
            assert!(memory(text).is_err(), "{text}");
        }
    }

    #[test]
    fn swap_is_none_or_of_a_usable_size() {
        assert_eq!(["0", "1M", "1T"].map(swap), [0, 1 << 20, 1 << 40].map(Ok));
        for text in ["512", "2T", "-1", "much"] {
            assert!(swap(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_are_positive() {
        for text in ["1.5", "1.5s", "1500ms", "1s 500ms"] {
            assert_eq!(duration(text), Ok(Duration::from_millis(1500)), "{text}");
        }
        for text in ["", "0", "0s", "-1", "inf", "soon"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_reservation_is_the_end_of_a_line() {
        for (text, line) in [("5:30", "5:30:-"), ("2.5:100:IR:60:3", "2.5:100:IR:60:3")] {
            let entries = redline_specs::parse(format!("/p:Iact:{line}").as_bytes()).unwrap();
            assert_eq!(reservation(text), Ok(entries[0].spec));
        }
        for text in [
            "",
            "5",
            "40:30",
            "5:30:Q",
            "5:30:R:1:1:1",
            "5:30\n/p:BE",
            "5:30#",
        ] {
            assert!(reservation(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_user_is_one_or_two_names_or_ids() {
        assert!(UserSpec::parse("4294967294:0".into()).is_ok());
        for text in [
            "",
            ":",
            "a:",
            ":a",
            "a:b:c",
            "-1",
            "+1",
            "4294967295",
            "0:99999999999",
        ] {
            assert!(UserSpec::parse(text.into()).is_err(), "{text}");
        }
    }

    #[test]
    fn what_follows_the_dashes_is_the_programs() {
        let cli = Cli::parse_from("vmm --env A=b=c --disable all -- doctor --spec".split(' '));
        assert!(cli.subcommand.is_none() && cli.run.disabled().cpu);
        assert_eq!(cli.run.command, ["doctor", "--spec"]);
        assert_eq!(cli.run.env, [(b"A".into(), b"b=c".into())]);
    }
}
