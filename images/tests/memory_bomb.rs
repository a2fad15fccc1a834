//! The memory bomb on the host.

use std::process::{Command, Output};

use redline_images::stats::MemoryBomb;

fn bomb(arguments: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_memory-bomb"))
        .args(arguments.split(' '))
        .output()
        .unwrap()
}

#[test]
fn it_ends_by_itself_and_reports_each_task() {
    let output = bomb("--tasks 2 --size 1 --duration 0.5 --stats");
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    let (first, last) = text.split_once('\n').unwrap();
    assert_eq!(first, "memory-bomb: at full size, 2 x 1 MiB");
    let MemoryBomb {
        tasks, full_size, ..
    } = serde_json::from_str(last).unwrap();
    assert_eq!(tasks.len(), 2);
    for task in tasks {
        assert!(task.passes >= 2.0 && task.wrong_pages == 0, "{task:?}");
        assert!(task.resident_at >= Some(full_size), "{task:?}");
    }
}

#[test]
fn bad_options_are_refused() {
    for arguments in [
        "--size 0",
        "--tasks 0",
        "--size 1G",
        "--duration soon",
        "--what",
    ] {
        let output = bomb(arguments);
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && message.contains("--help"),
            "{message}"
        );
    }
}
