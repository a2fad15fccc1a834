//! Debian's own programs play through ALSA. A busy host can add gaps, so these tests judge what is heard
//! with the silence left out.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use redline_tests::{Guest, Running, run, wait_until};

const RAW: &str = "aplay -q -t raw -f dat";

/// Half a second in which no sample is zero and no two are alike.
fn ramp() -> Vec<i16> {
    (-24_000..=24_000).filter(|&sample| sample != 0).collect()
}

fn samples(bytes: &[u8]) -> Vec<i16> {
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|&it| i16::from_le_bytes(it))
        .collect()
}

fn audible(samples: &[i16]) -> Vec<i16> {
    samples
        .iter()
        .copied()
        .filter(|&sample| sample != 0)
        .collect()
}

/// The shell's working folder has the file `ramp`.
fn shell(guest: &Guest, script: &str) -> Command {
    fs::write(
        guest.scratch("ramp"),
        ramp()
            .iter()
            .flat_map(|it| it.to_le_bytes())
            .collect::<Vec<_>>(),
    )
    .unwrap();
    let mut command = guest.command(&["sh", "-ec", script]);
    command.current_dir(guest.scratch(""));
    command
}

fn guest(place: &str) -> Guest {
    Guest::default()
        .memory("256M")
        .flag("--host")
        .option("--audio", place)
        .reporting()
}

/// Returns the recording, the count of underruns and what the script printed.
fn record(script: &str) -> (Vec<i16>, u64, String) {
    let guest = guest("out.wav");
    let text = run(&mut shell(&guest, script), b"").expect(0).text();
    (
        samples(&fs::read(guest.scratch("out.wav")).unwrap()[44..]),
        guest.report().audio_underruns,
        text,
    )
}

#[test]
fn aplay_plays_every_sample_by_writing_and_by_mapping() {
    let (heard, _, text) = record(&format!(
        "aplay -l; {RAW} ramp; {RAW} -M ramp; {RAW} -N -D hw:0,0,2 ramp"
    ));
    assert!(audible(&heard) == ramp().repeat(3));
    assert!(text.contains("Subdevices: 4/4"), "{text}");
}

#[test]
fn another_format_is_converted_and_keeps_its_length() {
    let (heard, ..) =
        record("head -c 22050 /dev/zero | tr '\\0' '\\300' | aplay -q -t raw -f U8 -r 44100");
    let loud = heard.iter().filter(|&&sample| sample > 8000).count();
    assert!((47_000..49_000).contains(&loud), "{loud}");
}

#[test]
fn a_writer_that_falls_behind_leaves_a_silence_and_an_underrun() {
    let (heard, underruns, _) = record(&format!(
        "mkfifo /tmp/pipe; {RAW} -B 100000 /tmp/pipe & (cat ramp; sleep 2; cat ramp) > /tmp/pipe; wait $!"
    ));
    let end = heard.iter().rposition(|&sample| sample != 0).unwrap();
    let longest = heard[..end]
        .split(|&sample| sample != 0)
        .map(<[_]>::len)
        .max()
        .unwrap();
    assert!(underruns > 0 && longest > 48_000, "{underruns}, {longest}");
}

#[test]
fn four_programs_are_mixed_and_a_fifth_is_refused() {
    let script = format!(
        "for level in 1 2 3 4; do tr '\\0' \"\\\\$level\" < /dev/zero | {RAW} & done
         until aplay -l | grep -q 0/4; do sleep 0.1; done; sleep 1; {RAW} ramp 2>&1 || true"
    );
    let (heard, _, text) = record(&script);
    assert!(heard.contains(&(10 * 0x101)));
    assert!(text.contains("busy"), "{text}");
}

#[test]
fn mplayer_keeps_its_picture_with_its_sound() {
    let script = format!(
        "mplayer -nolirc -noconsolecontrols -ao alsa -vo null -endpos 3 {} 2> /dev/null",
        redline_tests::CLIP
    );
    let (heard, _, text) = record(&script);
    let lead = |status: &str| {
        status
            .split("A-V:")
            .nth(1)?
            .split_whitespace()
            .next()?
            .parse::<f64>()
            .ok()
    };
    let mut leads: Vec<f64> = text.split('\r').filter_map(lead).map(f64::abs).collect();
    leads.sort_by(f64::total_cmp);
    assert!(
        text.contains("AO: [alsa]") && leads[leads.len() / 4] < 0.04,
        "{text}"
    );
    assert!(audible(&heard).len() > 2 * 96_000);
}

#[test]
fn a_sound_server_gets_every_sample() {
    let guest = guest("auto");
    let (folder, tape) = (guest.scratch(""), guest.scratch("tape"));
    let own = |program| {
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("HOME", &folder)
            .env("XDG_RUNTIME_DIR", &folder)
            .stderr(Stdio::null());
        command
    };
    let modules = [
        "module-native-protocol-unix",
        "module-null-sink rate=48000 norewinds=1",
    ]
    .map(|it| format!("--load={it}"));
    let _server = Running::start(
        own("pulseaudio")
            .args([
                "-n",
                "--exit-idle-time=-1",
                "--realtime=no",
                "--high-priority=no",
            ])
            .args(modules),
    );
    let lists = |kind| {
        String::from_utf8(
            own("pactl")
                .args(["list", "short", kind])
                .output()
                .unwrap()
                .stdout,
        )
        .unwrap()
    };
    wait_until("the sink exists", || {
        lists("sinks").contains("null").then_some(())
    });
    let options = ["-d", "null.monitor", "--rate=48000", "--latency-msec=20"];
    let _recorder = Running::start(
        own("parec")
            .args(options)
            .stdout(File::create(&tape).unwrap()),
    );
    wait_until("the recorder listens", || {
        fs::metadata(&tape).ok().filter(|it| it.len() > 0)
    });

    let mut command = shell(&guest, &format!("{RAW} ramp; cat"));
    command
        .env_remove("PULSE_SERVER")
        .env_remove("PULSE_RUNTIME_PATH")
        .env("XDG_RUNTIME_DIR", &folder)
        .env("HOME", &folder);
    let mut running = Running::start(command.stdin(Stdio::piped()));
    let heard = |path: &Path| audible(&samples(&fs::read(path).unwrap()));
    wait_until("the last sample is heard", || {
        heard(&tape).ends_with(&[24_000]).then_some(())
    });
    assert!(heard(&tape) == ramp());
    redline_tests::assert_confined(&running, &["vcpu", "sound", "audio"]);
    drop(running.0.stdin.take());
    assert_eq!(running.status(), 0);
}
