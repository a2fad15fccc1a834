//! `--trace`, checked against the report of the same run.

use std::collections::BTreeMap;
use std::fs;

use redline_tests::{CLIP, Guest};
use serde_json::Value;

#[test]
fn a_trace_has_every_track_and_agrees_with_the_report() {
    let guest = Guest::with_busybox().cpus(2).memory("48M").reporting();
    let path = guest.scratch("trace.json");
    let guest = guest
        .table("/usr/bin/player:Iact:0.1:10:-")
        .option("--trace", &path);
    let script = format!("player --duration 1 {CLIP} & memory-bomb --size 50 --duration 0; wait");
    guest.shell(&script).expect(0);
    let (report, trace) = (guest.report(), fs::read(path).unwrap());
    let trace: Value = serde_json::from_slice(&trace).unwrap();
    assert_eq!(trace["metadata"]["dropped_events"], 0);

    let events = trace["traceEvents"].as_array().unwrap();
    let number = |event: &Value, field: &str| event[field].as_f64().unwrap();
    let mut tracks = BTreeMap::<_, (_, Vec<&Value>)>::new();
    for event in events {
        let id = event["tid"].as_u64();
        match event["name"].as_str().unwrap() {
            "process_name" => {}
            "thread_name" => drop(tracks.insert(id, (&event["args"]["name"], Vec::new()))),
            _ => tracks.get_mut(&id).unwrap().1.push(event),
        }
    }
    for pair in tracks.values().flat_map(|(_, slices)| slices.windows(2)) {
        let end = number(pair[0], "ts") + number(pair[0], "dur");
        assert!(end <= number(pair[1], "ts") + 0.0005, "{pair:?}");
    }
    let slices = |track: &str, name: &str| -> Vec<&Value> {
        let named = tracks.values().filter(|(name, _)| *name == track);
        (named.flat_map(|(_, slices)| slices.iter().copied()))
            .filter(|slice| slice["name"].as_str().unwrap().starts_with(name))
            .collect()
    };
    for (track, name) in [
        ("running", "reserved"),
        ("running", "fair"),
        ("periods", "period"),
        ("class", "admitted"),
        ("faults", "minor fault"),
        ("faults", "major fault"),
        ("reclaim", "reclaim"),
        ("interactive", "read"),
        ("best-effort", "write"),
    ] {
        assert!(!slices(track, name).is_empty(), "no {name} in {track}");
    }

    let player = report.process("/usr/bin/player");
    assert!(player.misses.count > 0);
    assert_eq!(slices("misses", "miss").len() as u64, player.misses.count);
    let runs = ["CPU 0", "CPU 1"].map(|cpu| slices(cpu, "player ("));
    let time = |run: &&Value| number(run, "dur") / 1e3 - number(&run["args"], "stolen_ms");
    let traced: f64 = runs.iter().flatten().map(time).sum();
    assert!(
        (0.8..1.5).contains(&(traced / player.cpu_ms)),
        "{traced} ms for {player:?}"
    );
}
