//! Everyday jobs of the host's own programs, under `--host` and on Linux.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::experiment::{Metric, Sample, System, Workload, median};
use crate::harness::{Harness, NotRun, find};
use crate::host;

/// Leaves out version managers, whose wrappers would be most of a short job.
const PATH: &str = "/usr/local/bin:/usr/bin:/bin";
const COMMAND_NOT_FOUND: i32 = 127;

/// Commands for bash, which run in an empty folder. `$INPUT` holds `tree.tar` and `main.c`.
struct Job {
    name: &'static str,
    before: &'static str,
    timed: &'static str,
}

const fn job(name: &'static str, before: &'static str, timed: &'static str) -> Job {
    Job {
        name,
        before,
        timed,
    }
}

const UNPACK: &str = r#"tar xf "$INPUT/tree.tar""#;
const SOURCE: &str = r#"cp "$INPUT/main.c" ."#;

const JOBS: [Job; 12] = [
    job(
        "Python filling a dict",
        ":",
        "python3 -c '{i: str(i) for i in range(500000)}'",
    ),
    job(
        "xz",
        r#"head -c 500K "$INPUT/tree.tar" > data"#,
        "xz < data > data.xz",
    ),
    job("Node starting", ":", "node -e 0"),
    job("gcc", SOURCE, "gcc -O2 main.c"),
    job(
        "Python starting",
        ":",
        "for i in 1 2 3 4 5; do python3 -c pass; done",
    ),
    job(
        "git add and commit",
        r#"tar xf "$INPUT/tree.tar" tree/{0..4}"#,
        "export GIT_DIR=git$round GIT_WORK_TREE=.; git init -q; git add tree; \
         git -c user.name=bench -c user.email=bench commit -qm tree",
    ),
    job(
        "SQLite, 3,000 inserts",
        "{ echo 'pragma synchronous=off; create table t(n);'; \
         seq -f 'insert into t values(%g);' 3000; } > script",
        "sqlite3 db$round < script",
    ),
    job(
        "Redis on a Unix socket",
        "hash redis-server || exit 127; redis-server --port 0 --unixsocket socket --save '' & trap \"kill $!\" EXIT; \
         for i in {1..500}; do [ -S socket ] || sleep 0.01; done",
        "redis-benchmark -s socket -q -n 5000 -t set,get",
    ),
    job(
        "a shell running 300 programs",
        ":",
        "sh -c 'for i in $(seq 300); do /bin/true; done'",
    ),
    job("tar", UNPACK, "tar cf tree$round.tar tree"),
    job("find", UNPACK, "find tree tree tree tree tree -size +1"),
    job(
        "200 MB through a pipe",
        ":",
        "head -c 200MB /dev/zero | cat",
    ),
];

/// 2,000 files of about 3 KB in 20 folders, and a C program that includes the usual headers.
fn make_input(folder: &Path) -> Result<()> {
    for file in 0..2000u64 {
        let parent = folder.join(format!("tree/{}", file / 100));
        let line = |line: u64| format!("line {line}: {}\n", (file * 200 + line).pow(3) % 1_000_003);
        fs::create_dir_all(&parent)?;
        fs::write(
            parent.join(file.to_string()),
            (0..200).map(line).collect::<String>(),
        )?;
    }
    let packed = Command::new("tar")
        .args(["cf", "tree.tar", "tree"])
        .current_dir(folder)
        .status();
    ensure!(packed.context("cannot run tar")?.success(), "tar failed");
    let headers = ["stdio", "stdlib", "string", "unistd"].map(|it| format!("#include <{it}.h>\n"));
    let function = |n| format!("void f{n}(char *s) {{ while (*s) printf(\"%d\", *s++ * {n}); }}\n");
    let functions: String = (0..30).map(function).collect();
    Ok(fs::write(
        folder.join("main.c"),
        headers.concat() + &functions + "int main(void) {}\n",
    )?)
}

/// Does the job once to warm the caches, and then twice more. Returns their mean in ms. The guest has
/// `tools` on its own disk, or if there are none, `--host`.
fn time(harness: &Harness, system: System, cpus: u8, tools: &[PathBuf], job: &Job) -> Result<f64> {
    let input = harness.once("jobs", make_input)?;
    let scratch = tempfile::tempdir_in(harness.file(""))?;
    let Job {
        name,
        before,
        timed,
    } = job;
    let rounds = harness.size(2);
    let script = format!(
        "exec 3>&1 > /dev/null; cd \"$(mktemp -d)\"; export TMPDIR=$PWD; {before}; for round in {{0..{rounds}}}; do \
         start=$EPOCHREALTIME; {timed}; echo $start $EPOCHREALTIME >&3; done"
    );
    let is_linux = matches!(system, System::Linux(_));
    let mut command = if is_linux {
        Command::new("env")
    } else {
        harness.guest(system)
    };
    if !is_linux {
        if tools.is_empty() {
            command.arg("--host");
        } else {
            let source = input.join("main.c");
            command.args(
                tools
                    .iter()
                    .chain([&source])
                    .map(|file| format!("--add={}", file.display())),
            );
            command.arg(format!("--env=INPUT={}", input.display()));
        }
        command.args([&format!("--cpus={cpus}"), "--"]);
    }
    command
        .args(["bash", "-ec", &script])
        .current_dir(&input)
        .stdin(Stdio::null());
    command.env_clear().envs([("PATH", PATH), ("LC_ALL", "C")]);
    // In the guest that folder is on its own disk.
    command.env("INPUT", &input).env("TMPDIR", scratch.path());
    let mut run = || Ok(command.output()?);
    let output = if is_linux {
        host::on_last_cpus(cpus.into(), run)
    } else {
        run()
    }?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    if output.status.code() == Some(COMMAND_NOT_FOUND) {
        bail!(NotRun(format!("{name}: {}", complaint.trim())));
    }
    ensure!(output.status.success(), "{name}: {}", complaint.trim());
    let length = |line: &str| {
        let (start, end) = line.split_once(' ')?;
        Some((end.parse::<f64>().ok()? - start.parse::<f64>().ok()?) * 1e3)
    };
    let lengths: Option<Vec<f64>> = String::from_utf8(output.stdout)?
        .lines()
        .skip(1)
        .map(length)
        .collect();
    Ok(median(lengths.context("bash is older than version 5")?))
}

const LINUX: System = System::Linux(crate::experiment::LinuxPolicy::None);

/// Each job in the guest and then on Linux.
pub struct Jobs {
    /// The most times Linux that any one may take.
    pub worst: f64,
}

impl Workload for Jobs {
    fn metric(&self) -> Metric {
        Metric::lower("geometric mean of the jobs' times, of Linux's", "times")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        let mut sample = Sample::of(1.0);
        for job in &JOBS {
            let ratio = time(harness, system, 1, &[], job)? / time(harness, LINUX, 1, &[], job)?;
            sample.value *= ratio.powf(1.0 / JOBS.len() as f64);
            sample = sample
                .detail(job.name, ratio, "times")
                .broken_if(ratio > self.worst, "a job took too long");
        }
        Ok(sample)
    }
}

/// Two compile jobs on two CPUs, against the same on one.
pub struct TwoCompilers {
    /// Whether the compiler and its headers are on the guest's disk. If not, each `open` goes to the host.
    pub on_disk: bool,
}

impl Workload for TwoCompilers {
    fn metric(&self) -> Metric {
        Metric::higher("speed on two CPUs, of that on one", "times")
    }

    fn measure(&self, harness: &Harness, system: System) -> Result<Sample> {
        if host::cores() < 2 {
            bail!(NotRun("the host has one core".into()));
        }
        let mut tools = Vec::new();
        if self.on_disk {
            tools = super::mplayer::compiler()?;
            tools.extend([
                find("bash")?,
                find("cp")?,
                find("mktemp")?,
                "/usr/include".into(),
            ]);
            let headers = Command::new(find("gcc")?)
                .arg("-print-file-name=include")
                .output()?;
            tools.push(String::from_utf8(headers.stdout)?.trim().into());
        }
        let both = "build() { for i in 1 2 3; do gcc -c -O2 main.c -o $1; done; }; build a & build b; wait $!";
        let job = job("gcc", SOURCE, both);
        let (one, two) = (
            time(harness, system, 1, &tools, &job)?,
            time(harness, system, 2, &tools, &job)?,
        );
        Ok(Sample::of(one / two).detail("on one", one, "ms"))
    }
}
