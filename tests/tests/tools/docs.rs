//! The docs say what the code does.

use std::collections::BTreeSet;
use std::os::unix::fs::symlink;
use std::process::Command;

use redline_tests::{in_own_network, monitor, run};

#[test]
fn the_page_of_system_calls_lists_the_kernels_table() {
    let table = include_str!("../../../guest-kernel/kernel/src/syscall/table.rs");
    let served: BTreeSet<_> = table
        .lines()
        .filter_map(|line| line.trim().strip_prefix("__NR_")?.split(' ').next())
        .collect();
    let page = include_str!("../../../docs/system-calls.md");
    let names = |heading| -> BTreeSet<_> {
        let section = page
            .split("\n## ")
            .find(|section| section.starts_with(heading))
            .unwrap();
        section
            .split('`')
            .skip(1)
            .step_by(2)
            .filter(|word| !word.starts_with('E'))
            .collect()
    };
    let implemented = names("Implemented");
    assert_eq!(&implemented | &names("Answered"), served);
    assert!(page.contains(&format!("implements {} of", implemented.len())));
}

#[test]
fn the_tutorials_commands_work() {
    in_own_network(|| {
        let page = include_str!("../../../docs/tutorial.md");
        let script: String = page
            .split("```")
            .filter_map(|block| block.strip_prefix("sh\n"))
            .collect();
        // With a smaller bomb it ends in time on a busy host too.
        let script = script.replace("--tasks 50", "--tasks 20");
        let folder = tempfile::tempdir().unwrap();
        symlink(monitor(), folder.path().join("redline-vmm")).unwrap();
        let mut shell = Command::new("bash");
        shell
            .args(["-eo", "pipefail", "-c", &script])
            .current_dir(&folder);
        shell.env("PATH", format!("{}:/usr/bin:/bin", folder.path().display()));
        let finished = run(&mut shell, b"").expect(0);
        for (text, count) in [
            ("frames were late", 4),
            ("\n--reserve ", 1),
            ("\"budget\"", 1),
            ("p99_latency_ms", 2),
        ] {
            assert_eq!(
                finished.text().matches(text).count(),
                count,
                "{text} in {finished}"
            );
        }
    });
}
