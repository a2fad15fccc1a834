//! Figure 1: Debian's mplayer at 5:30 plays H.264 while `make -j32` runs the real gcc.
//!
//! mplayer prints a status line for each frame that it shows, and the host notes when each arrives.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use redline_tests::{Running, run};

use super::{Judged, guest_with};

const SECONDS: usize = 30;
const FRAME: f64 = 0.04;
/// The frames that are shown before make starts. They set the timetable.
const QUIET_FRAMES: usize = 40;
const SOURCES: usize = 1000;
const TOOLS: &str = "/bin/sh /usr/bin/mplayer /usr/bin/make /usr/bin/gcc /usr/bin/as /usr/lib/gcc /usr/include/stdc-predef.h";

fn prepare(folder: &Path) {
    fs::create_dir(folder).unwrap();
    let clip = format!(
        "-v error -f lavfi -i testsrc2=size=520x274:rate=25:duration={SECONDS} -c:v libx264 -pix_fmt yuv420p -b:v 924k movie.mp4"
    );
    run(
        Command::new("ffmpeg")
            .current_dir(folder)
            .args(clip.split(' ')),
        b"",
    )
    .expect(0);
    for file in 0..SOURCES {
        let function = |n| {
            format!(
                "int f{n}(int *a, int k) {{ int s = {file}; for (int i = 0; i < k; i++) s += a[i] * {n} ^ s >> 3; return s; }}\n"
            )
        };
        fs::write(
            folder.join(format!("{file}.c")),
            (0..60).map(function).collect::<String>(),
        )
        .unwrap();
    }
    fs::write(
        folder.join("Makefile"),
        "all: $(patsubst %.c,%.o,$(wildcard *.c))\n",
    )
    .unwrap();
}

pub fn beside_make(control: bool) -> (Judged, bool) {
    let table = "/bin/busybox:Iact:2:20:I\n/usr/bin/make:BE\n/usr/bin/mplayer:Iact:5:30:IR\n";
    let mut guest = guest_with(TOOLS).table(table).memory("1G").reporting();
    let folder = guest.scratch("work");
    prepare(&folder);
    guest = guest.file(&folder, "/work").option("--workdir", "/work");
    if control {
        guest = guest.option("--disable", "all");
    }
    let script = "{ sleep 3; exec /usr/bin/make -s -j32 CC=gcc CFLAGS=-O2; } &
                  mplayer -noconsolecontrols -nolirc -nosound -vo fbdev2 movie.mp4 2> /dev/null";
    let mut monitor = Running::start(
        guest
            .command(&["/bin/busybox", "sh", "-c", script])
            .stdin(Stdio::null())
            .stdout(Stdio::piped()),
    );
    let (start, output) = (
        Instant::now(),
        BufReader::new(monitor.0.stdout.take().unwrap()),
    );
    let is_status = |line: &Vec<u8>| {
        line.rsplit(|&byte| byte == b'\n')
            .next()
            .is_some_and(|last| last.starts_with(b"V:"))
    };
    let shown: Vec<f64> = output
        .split(b'\r')
        .map(Result::unwrap)
        .filter(is_status)
        .map(|_| start.elapsed().as_secs_f64())
        .collect();
    assert_eq!(monitor.status(), 0);

    // A frame is on time if it is shown before the next is due. mplayer drops none without sound,
    // so once it has fallen behind for good, all later frames are late.
    let delays = || {
        shown
            .iter()
            .enumerate()
            .map(|(frame, time)| time - frame as f64 * FRAME)
    };
    let origin = delays()
        .take(QUIET_FRAMES)
        .skip(QUIET_FRAMES / 2)
        .fold(f64::INFINITY, f64::min);
    let percent =
        100.0 * delays().filter(|delay| delay - origin < FRAME).count() as f64 / shown.len() as f64;
    let rate = (shown.len() - 1) as f64 / (shown[shown.len() - 1] - shown[0]);
    let pause = shown
        .windows(2)
        .map(|pair| pair[1] - pair[0])
        .fold(0.0, f64::max);
    let report = guest.report();
    let compiled = report
        .processes
        .iter()
        .filter(|process| process.path.ends_with("as") && process.exit_status == Some(0))
        .count();
    let result = format!(
        "{percent:.1}% of {} frames on time; {rate:.1} frames a second; longest pause {:.0} ms; {compiled} files compiled",
        shown.len(),
        pause * 1000.0
    );
    (
        (result, percent >= 99.0),
        (1..SOURCES).contains(&compiled) && shown.len() + 5 >= SECONDS * 25,
    )
}
