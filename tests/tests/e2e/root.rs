//! `--root` and `--host`: the guest's disk, laid over a folder that is never written to.

use std::fs;
use std::path::Path;
use std::process::Command;

use fastrand::Rng;
use redline_tests::{Dialogue, Fixture, Guest, busybox, compare, monitor, run};

/// Prints every file below the working folder, with all that is known of it.
const SURVEY: &str = "find . ! -type d | sort | while read -r f; do stat -c '%N %F %a %s' $f; [ -L $f ] || cat $f; done
    find . -type d | sort | xargs stat -c '%n %a'";

fn on_host(folder: &Path, script: &str) -> String {
    let mut shell = Command::new(busybox());
    let script = format!("umask 022; {script}");
    run(
        shell
            .args(["sh", "-c", &script])
            .current_dir(folder)
            .env("PATH", "/nowhere"),
        b"",
    )
    .expect(0)
    .text()
}

/// A tree with busybox as its shell, and some files in `/w`.
fn make_tree(top: &Path) {
    fs::create_dir(top).unwrap();
    let script = format!(
        "mkdir -p usr/bin etc tmp run w; ln -s usr/bin bin; cp {} usr/bin/busybox; ln -s busybox usr/bin/sh
        echo 'root:x:0:0::/:\nme:x:7:8::/w:' > etc/passwd; echo hidden > tmp/a; echo hidden > run/a; cd w
        for d in . a b a/a a/b; do mkdir -p $d; for f in x y; do echo $d/$f > $d/$f; done; done
        ln -s x a/z; chmod 750 b",
        busybox().display()
    );
    on_host(top, &script);
}

fn over(guest: Guest) -> Guest {
    let tree = guest.scratch("tree");
    make_tree(&tree);
    guest.option("--root", tree).option("--workdir", "/w")
}

fn random_script(seed: u64) -> String {
    let mut random = Rng::with_seed(seed);
    let step = |step| {
        let mut path = || {
            let folder = random.choice(["", "", "a/", "b/", "a/a/", "a/b/"]).unwrap();
            format!(
                "{folder}{}",
                random.choice(["a", "b", "x", "y", "z"]).unwrap()
            )
        };
        let (a, b) = (path(), path());
        let command = match random.u8(..13) {
            0 => format!("echo {step} > {a}"),
            1 => format!("echo {step} >> {a}"),
            2 => format!("rm {a}"),
            3 => format!("rmdir {a}"),
            4 if step % 3 == 0 => format!("rm -r {a}"),
            4 | 5 => format!("mkdir {a}"),
            6 => format!("[ ! -d {a} ] && mv -T {a} {b}"),
            7 => format!("[ ! -e {b} -a ! -L {b} ] && mv {a} {b}moved && mv {b}moved {b}"),
            8 => format!("chmod 7{}0 {a}", step % 8),
            9 => format!("[ -f {a} ] && truncate -s 2 {a}"),
            10 => format!("ln -s x {a}"),
            11 => format!("ls -a {a}"),
            _ => format!("cat {a}"),
        };
        format!("({command}) 2> /dev/null; echo {step} $?\n")
    };
    (0..60).map(step).collect()
}

#[test]
fn random_changes_come_out_as_on_a_copy_and_last_on_the_disk() {
    for seed in 0..4 {
        let guest = Guest::default();
        let image = guest.scratch("image");
        let guest = over(
            guest
                .option("--disk", image)
                .option("--disk-size", "64M")
                .option("--env", "PATH=/nowhere"),
        );
        let (tree, copy) = (guest.scratch("tree/w"), guest.scratch("copy"));
        make_tree(&copy);
        let before = on_host(&tree, SURVEY);
        for script in [
            random_script(seed) + SURVEY,
            SURVEY.into(),
            random_script(seed + 100) + SURVEY,
        ] {
            let expected = on_host(&copy.join("w"), &script);
            assert_eq!(
                guest.shell(&script).expect(0).text(),
                expected,
                "seed {seed}: {script}"
            );
        }
        assert_eq!(on_host(&tree, SURVEY), before);
    }
}

/// A test for each of these groups of `tests/programs/src/bin/cases`.
macro_rules! probes {
    ($($group:ident),+) => {$(
        #[test]
        fn $group() {
            let (fixture, guest) = (Fixture::default(), Guest::default());
            let empty = guest.scratch("");
            compare(guest.option("--root", empty), &fixture.path, "cases", &[stringify!($group)], 0);
        }
    )+};
}

probes![names, random, servers, writing];

#[test]
fn the_tree_gives_the_programs_and_the_users_and_the_guest_keeps_its_own_folders() {
    let guest = over(Guest::default().option("--user", "me"));
    let script = "id -u; echo $HOME; ls -A /tmp /run; test -x /usr/bin/player -a -c /dev/null -a -d /proc/self";
    assert_eq!(
        guest.run(&["sh", "-c", script]).expect(0).text(),
        "7\n/w\n/run:\nshm\nudev\n\n/tmp:\n"
    );
}

#[test]
fn files_are_added_over_the_tree_also_where_it_was_deleted_and_are_copied_out() {
    let scratch = tempfile::tempdir().unwrap();
    let [image, note, out] = ["image", "note", "out"].map(|name| scratch.path().join(name));
    fs::write(&note, "added\n").unwrap();
    let guest = || {
        over(
            Guest::default()
                .option("--disk", &image)
                .option("--disk-size", "64M"),
        )
    };
    guest().shell("rm -r a x y; echo more >> b/x").expect(0);
    let later = guest()
        .file(&note, "/w/a/note")
        .file(&note, "/w/x")
        .file(&note, "/w/b/y");
    let later = later.option("--copy-out", format!("/w:{}", out.display()));
    let finished = later.shell("ls . a; cat x b/*; stat -c %a b").expect(0);
    assert_eq!(
        finished.text(),
        ".:\na\nb\nx\n\na:\nnote\nadded\nb/x\nmore\nadded\n750\n"
    );
    assert_eq!(finished.stderr, "");
    assert_eq!(on_host(&out, "ls; cat b/x"), "a\nb\nx\nb/x\nmore\n");
}

#[test]
fn host_is_the_callers_world_and_changes_only_the_current_folder() {
    let guest = Guest::default().flag("--host");
    let (here, beside) = (guest.scratch("é, here"), guest.scratch("beside"));
    fs::create_dir_all(here.join("inner")).unwrap();
    fs::write(here.join("input"), "read\n").unwrap();
    let script = format!(
        "cat input > output; pwd; echo $GREETING; id -u; umask; echo x > {}",
        beside.display()
    );
    let mut command = guest.command(&["busybox", "sh", "-c", &format!("{script} || true")]);
    let finished = run(command.current_dir(&here).env("GREETING", "hello"), b"").expect(0);
    let own = run(
        Command::new(busybox()).args(["sh", "-c", "id -u; umask"]),
        b"",
    )
    .text();
    assert_eq!(finished.text(), format!("{}\nhello\n{own}", here.display()));
    assert_eq!(fs::read_to_string(here.join("output")).unwrap(), "read\n");
    assert!(!beside.exists());

    let guest = guest.option("--workdir", "inner");
    let finished = run(guest.command(&["busybox", "pwd"]).current_dir(&here), b"").expect(0);
    assert_eq!(
        (finished.text(), finished.stderr),
        (format!("{}/inner\n", here.display()), String::new())
    );
}

#[test]
fn a_hard_link_that_is_copied_up_is_another_file() {
    let guest = over(Guest::default());
    on_host(&guest.scratch("tree"), "ln w/x w/twin");
    let script = "test x -ef twin && echo more >> x && ! test x -ef twin && cat twin";
    assert_eq!(guest.shell(script).expect(0).text(), "./x\n");
}

#[test]
fn a_share_stays_when_the_host_moves_a_folder_above_it() {
    let guest = over(Guest::default());
    let (tree, shared) = (guest.scratch("tree"), guest.scratch("shared"));
    fs::create_dir(&shared).unwrap();
    let guest = guest.option("--share", format!("{}:/w/a/b", shared.display()));
    let (_guest, command) = Dialogue::command(guest);
    let mut shell = Dialogue::start(command);
    shell.ask("ls /w/a/b");
    on_host(&tree, "mv w/a w/old; mkdir -p w/a/b");
    assert_eq!(shell.ask("sleep 1; echo kept > /w/a/b/out"), "");
    assert!(shared.join("out").exists());
}

#[test]
fn the_current_folder_can_be_shared_read_only_by_way_of_a_link() {
    let scratch = tempfile::tempdir().unwrap();
    let link = scratch.path().join("link");
    on_host(scratch.path(), "mkdir real; ln -s real link");
    let mut command = Command::new(monitor());
    command.current_dir(&link).arg("--host");
    command.arg(format!("--share={0}:{0}:ro", link.display()));
    let finished = run(command.args(["--", "busybox", "touch", "new"]), b"").expect(1);
    assert!(finished.stderr.contains("Read-only"), "{}", finished.stderr);
}
