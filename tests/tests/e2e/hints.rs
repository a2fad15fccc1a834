//! What the monitor says when a program has missed the host's files.

use std::fs;

use redline_tests::{Guest, run};

#[test]
fn a_program_that_fails_for_a_file_of_the_hosts_is_told_of_host() {
    let guest = Guest::with_busybox();
    let input = guest.scratch("in\x1bput");
    fs::write(&input, "").unwrap();
    let errors = |script: &str| {
        let mut command = guest.command(&[
            "/bin/busybox",
            "sh",
            "-c",
            &format!("exec 2>&-; {script}"),
            "sh",
        ]);
        run(command.arg(&input).current_dir(guest.scratch("")), b"").stderr
    };
    let hint = |path: &str| {
        format!(
            "redline-vmm: the program looked for {path}, which only the host has; add --host to run it on the host's files\n"
        )
    };
    assert_eq!(
        errors("cat \"$1\" \"$1\""),
        hint(&input.to_str().unwrap().replace('\x1b', "\u{fffd}"))
    );
    assert_eq!(errors("cat \"${1##*/}\""), hint("in\u{fffd}put"));
    for script in [
        "cat \"$1\"; true",
        "cat /nowhere",
        "false",
        "touch \"/tmp/${1##*/}\"; cat \"$1\" || stat \"/tmp/${1##*/}\"; exit 1",
    ] {
        assert_eq!(errors(script), "", "{script}");
    }
}

#[test]
fn a_relative_workdir_says_what_it_means() {
    let finished = Guest::with_busybox()
        .option("--workdir", ".")
        .shell("pwd")
        .expect(0);
    assert_eq!(finished.text(), "/\n");
    assert!(
        finished
            .stderr
            .contains("--workdir . means / in the guest; add --host"),
        "{finished}"
    );
}

#[test]
fn reserve_gives_the_first_process_its_line_through_every_exec_and_no_other() {
    let guest = Guest::with_busybox()
        .option("--reserve", "5:30")
        .reporting();
    let class = "/bin/busybox grep ^class /proc/self/redline";
    let finished = guest.shell(&format!("{class}; exec {class}")).expect(0);
    assert_eq!(finished.text(), "class: BE\nclass: Iact\n");
}
