//! `spec suggest`, on real programs.

use std::process::Command;

use redline_tests::{CLIP, Finished, Guest, busybox, monitor, program, run};

fn suggest(options: &[&str], command: &[&str]) -> Finished {
    let load = format!("{}:/load", program("load").display());
    let mut monitor = Command::new(monitor());
    monitor.args(["spec", "suggest", "--display", "none", "--add", &load]);
    run(monitor.args(options).arg("--").args(command), b"")
}

/// The fields of the one line that is not a comment.
fn line(advice: &Finished) -> Vec<String> {
    let text = advice.text();
    let lines: Vec<_> = text.lines().filter(|line| !line.starts_with('#')).collect();
    assert_eq!(lines.len(), 1, "{advice}");
    lines[0].split(':').map(String::from).collect()
}

#[test]
fn an_endless_player_gets_a_line_that_is_admitted() {
    let advice = suggest(&["--timeout", "3s"], &["player", "--loop", CLIP]).expect(0);
    let fields = line(&advice);
    assert_eq!(fields[..2], ["/usr/bin/player", "Iact"], "{advice}");
    let period: f64 = fields[3].parse().unwrap();
    // On a host that keeps the guest waiting, it may rightly find no period.
    let found = !advice.text().contains("Period: none");
    assert!(
        !found || (period / 40.0 - (period / 40.0).round()).abs() < 0.1,
        "{advice}"
    );
    assert!(advice.text().contains("Working set"));

    let guest = Guest::default().table(&advice.stdout).reporting();
    guest.run(&["player", "--duration", "0.1", CLIP]).expect(0);
    assert_eq!(guest.report().processes[0].reasons(), ["admitted"]);
}

#[test]
fn a_spinner_is_cpu_bound_and_its_output_is_kept_apart() {
    let advice = suggest(&[], &["/load", "spin=0.5"]).expect(0);
    assert_eq!(line(&advice), ["/load", "BE"]);
    assert!(advice.text().contains("CPU-bound") && advice.stderr.contains("busy_from"));
}

#[test]
fn a_run_that_tells_nothing_gives_a_reason_and_no_line() {
    for (command, status, reason) in [
        (&[][..], 125, "no program"),
        (&["/missing"], 127, "/missing"),
        (&["/load", "unknown"], 125, "ended with status"),
    ] {
        let refusal = suggest(&[], command).expect(status);
        assert!(
            refusal.stdout.is_empty() && refusal.stderr.contains(reason),
            "{refusal}"
        );
    }
}

#[test]
fn a_script_is_given_what_its_commands_need() {
    let script = "for n in $(seq 30); do /load spin=0.02 > /dev/null; sleep 0.1; done; true";
    let shell = busybox().display().to_string();
    let advice = suggest(&["--timeout", "60s"], &[&shell, "sh", "-c", script]).expect(0);
    let fields = line(&advice);
    assert!(
        fields[0].ends_with("/busybox") && advice.text().contains("short-lived"),
        "{advice}"
    );
    // On a host that is slow enough, the script hardly sleeps.
    assert!(
        fields[1] == "BE" || fields[2].parse::<f64>().unwrap() >= 20.0,
        "{advice}"
    );
}
