//! A line applies, or the monitor says why not.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use redline_tests::{Guest, busybox, monitor, program, run};

#[test]
fn a_script_keeps_its_line_through_env_and_loses_it_to_another_program() {
    let guest = Guest::with_busybox()
        .file(&busybox(), "/usr/bin/env")
        .file(&busybox(), "/bin/sh");
    let script = guest.scratch("script");
    fs::write(&script, "#!/usr/bin/env sh\ngrep ^class /proc/$$/redline; exec /bin/busybox grep ^class /proc/self/redline").unwrap();
    fs::set_permissions(&script, Permissions::from_mode(0o755)).unwrap();
    let guest = guest.file(&script, "/script").table("/script:Iact:2:10:-");
    assert_eq!(
        guest.run(&["/script"]).expect(0).text(),
        "class: Iact\nclass: BE\n"
    );
}

#[test]
fn a_line_that_goes_through_links_is_for_the_file_under_its_own_name_or_the_lines() {
    let guest = Guest::with_busybox()
        .file(&program("load"), "/real/load")
        .reporting();
    let links = guest.scratch("links");
    fs::create_dir(&links).unwrap();
    for (name, target) in [
        ("folder", "."),
        ("listed", "/real/load"),
        ("other", "/real/load"),
    ] {
        symlink(target, links.join(name)).unwrap();
    }
    let guest = guest
        .file(&links, "/links")
        .table("/links/folder/listed:Iact:2:10:-");
    for (path, is_listed) in [
        ("/links/listed", true),
        ("/real/load", true),
        ("/links/other", false),
    ] {
        guest.run(&[path]).expect(0);
        assert_eq!(
            guest.report().processes[0].spec.is_some(),
            is_listed,
            "{path}"
        );
    }
}

#[test]
fn a_refusal_is_told_once_however_often_it_happens() {
    for line in ["28:30", "3x1:30"] {
        let guest = Guest::with_busybox().cpus(2).file(&program("load"), "/a");
        let finished = guest
            .table(format!("/a:Iact:{line}:-"))
            .shell("/a; /a; /a")
            .expect(0);
        assert_eq!(
            finished
                .stderr
                .matches("/a was refused its reservation")
                .count(),
            1,
            "{finished}"
        );
    }
}

#[test]
fn spec_check_warns_of_what_can_never_apply_and_is_brief_about_other_files() {
    let scratch = tempfile::tempdir().unwrap();
    let (table, prose) = (scratch.path().join("table"), "Some words.\n".repeat(50));
    for (text, status, cause, lines) in [
        (
            "/a:Iact:28:30:-\n/b:Iact:26:30:-",
            0,
            "/a asks for 90% of a CPU or more",
            1,
        ),
        ("# Nothing\n", 0, "it has no line", 1),
        (&prose, 125, "at least 50 of its lines are wrong", 4),
    ] {
        fs::write(&table, text).unwrap();
        let finished = run(
            Command::new(monitor()).args(["spec", "check"]).arg(&table),
            b"",
        )
        .expect(status);
        assert!(
            finished.stderr.contains(cause) && finished.stderr.lines().count() == lines,
            "{finished}"
        );
    }
}

#[test]
fn a_reservation_that_is_too_small_is_pointed_out() {
    for (line, work, is_too_small) in [("1:50", "spin=4", true), ("800:1000", "sleep=0.5", false)] {
        let guest = Guest::with_busybox()
            .file(&program("load"), "/load")
            .cpus(1);
        let script = format!("for n in 1 2 3; do /load spin=60 & done; exec /load {work}");
        let run = guest.option("--reserve", line).shell(&script).expect(0);
        assert_eq!(
            run.stderr.contains("raise C in --reserve"),
            is_too_small,
            "{run}"
        );
    }
}
