//! `redline-vmm bench`. These tests judge what it writes, never its figures.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use redline_tests::{Running, monitor, run, wait_until};
use serde_json::Value;
use tempfile::TempDir;

/// Its temporary files go into `folder`, and its results into `folder/out`.
fn bench(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(monitor());
    command.args(["bench", "--quick", "--out", "out"]);
    command.args(arguments.split(' ')).current_dir(folder);
    command.env("TMPDIR", folder).env("PATH", folder);
    command
}

fn results(folder: &Path) -> Value {
    serde_json::from_slice(&fs::read(folder.join("out/results.json")).unwrap()).unwrap()
}

#[test]
fn it_measures_what_it_can_and_says_why_not_the_rest() {
    let folder = TempDir::new().unwrap();
    let arguments = "--runs 2 make disk-player";
    let output = bench(folder.path(), arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");

    let results = results(folder.path());
    let [make, player] = [0, 2].map(|index| &results["experiments"][index]);
    assert_eq!(make["verdict"], "not-run");
    assert_eq!(make["systems"][0]["not_run"], "mplayer is not installed");
    for (index, name) in ["Redline", "--disable all"].into_iter().enumerate() {
        let system = &player["systems"][index];
        assert_eq!(system["system"], name);
        assert_eq!(system["samples"].as_array().unwrap().len(), 2);
        assert!(system["median"].as_f64().unwrap() > 0.0, "{system}");
    }
    let page = fs::read_to_string(folder.path().join("out/index.html")).unwrap();
    assert!(page.contains("not run: mplayer is not installed") && page.contains("<polyline"));
}

#[test]
fn an_interrupted_run_keeps_what_it_has_and_cleans_up() {
    let folder = TempDir::new().unwrap();
    let mut command = bench(folder.path(), "--runs 100 make share");
    let mut running = Running::start(command.stdout(Stdio::null()).stderr(Stdio::null()));
    wait_until("the first page", || {
        fs::metadata(folder.path().join("out/index.html")).ok()
    });
    running.terminate();
    assert_eq!(running.status(), 128 + 15);
    assert_eq!(results(folder.path())["experiments"][0]["name"], "make");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn names_select_by_their_start() {
    let folder = TempDir::new().unwrap();
    let listed = run(&mut bench(folder.path(), "--list disk-rate"), b"").expect(0);
    let text = listed.text();
    let names: Vec<_> = text.lines().flat_map(|it| it.split(' ').next()).collect();
    assert_eq!(names, ["disk-rate-readers", "disk-rate-writers"]);
    let refused = run(&mut bench(folder.path(), "rate"), b"").expect(125);
    assert!(refused.stderr.contains("starts with rate"), "{refused}");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}
