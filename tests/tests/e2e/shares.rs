//! `--share`: a folder of the host's, live in the guest.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use redline_tests::{
    Dialogue, Fixture, Guest, Running, busybox, compare_in, monitor, program, run, wait_until,
};

/// A guest that works in `/s`, and that folder on the host.
fn sharing(mode: &str) -> (Guest, PathBuf) {
    let guest = Guest::with_busybox();
    let folder = guest.scratch("é and: space");
    fs::create_dir(&folder).unwrap();
    let guest = guest.option("--share", format!("{}:/s{mode}", folder.display()));
    (guest.option("--workdir", "/s"), folder)
}

fn dialogue() -> (Guest, PathBuf, Dialogue) {
    let (guest, folder) = sharing("");
    let (guest, command) = Dialogue::command(guest);
    (guest, folder, Dialogue::start(command))
}

/// The same, with the file that makes the host's disk misbehave as `faulty.c` says.
fn with_faulty_disk(guest: Guest) -> (Guest, File, Dialogue) {
    let path = guest.scratch("switch");
    fs::write(&path, "0").unwrap();
    let switch = File::options().write(true).open(&path).unwrap();
    let (guest, mut command) = Dialogue::command(guest);
    command
        .env("LD_PRELOAD", program("faulty.so"))
        .env("ROLE", "disk")
        .env("SWITCH", path);
    (guest, switch, Dialogue::start(command))
}

/// A test for each of these groups of `tests/programs/src/bin/cases`.
macro_rules! probes {
    ($($group:ident),+) => {$(
        #[test]
        fn $group() {
            let [hosts, guests] = [(); 2].map(|()| Fixture::default());
            let share = format!("{}:{}", guests.path.display(), hosts.path.display());
            let guest = Guest::default().option("--share", share);
            // That case sets the set-user-ID bit.
            compare_in(guest, &hosts.path, "cases", &[stringify!($group), "writing::modes"], 0);
        }
    )+};
}

probes![
    aio, exec, files, mappings, meeting, names, random, splicing, watching, writing
];

#[test]
fn what_the_guest_writes_is_on_the_host_at_once() {
    let (_guest, folder, mut shell) = dialogue();
    shell.ask("mkdir d; exec 3> d/log; echo one >&3; printf x > $(printf 'not\\377utf-8')");
    assert_eq!(fs::read_to_string(folder.join("d/log")).unwrap(), "one\n");
    assert!(folder.join(OsStr::from_bytes(b"not\xffutf-8")).exists());
    assert_eq!(shell.ask("echo not* | od -An -j3 -N1 -tx1"), " ff\n");
}

#[test]
fn the_next_open_sees_what_the_host_has_done() {
    let (_guest, folder, mut shell) = dialogue();
    let (file, draft) = (folder.join("file"), folder.join("draft"));
    fs::write(&file, "first\n").unwrap();
    shell.ask("exec 3< file");
    for round in 0..30 {
        let text = format!("{}\n", "x".repeat(round / 10) + &format!("{:02}", round));
        match round % 3 {
            0 => fs::write(&file, &text).unwrap(),
            1 => File::options()
                .write(true)
                .open(&file)
                .unwrap()
                .write_all_at(text.as_bytes(), 0)
                .unwrap(),
            _ => fs::write(&draft, &text)
                .and_then(|()| fs::rename(&draft, &file))
                .unwrap(),
        }
        assert_eq!(shell.ask("read line < file; echo $line"), text);
    }
}

#[test]
fn a_file_that_the_host_deletes_lasts_while_it_is_open() {
    let (_guest, folder, mut shell) = dialogue();
    fs::create_dir(folder.join("d")).unwrap();
    fs::write(folder.join("d/file"), "text\n").unwrap();
    shell.ask("exec 3<> d/file");
    fs::remove_dir_all(folder.join("d")).unwrap();
    assert!(shell.ask("cat d/file").contains("No such file"));
    let script = "cat <&3; echo more >&3; stat -Lc '%h %s' /dev/fd/3; cat /dev/fd/3; ls";
    assert_eq!(shell.ask(script), "text\n0 10\ntext\nmore\n");
    assert_eq!(shell.ask("mkdir d; echo new > d/file; cat d/file"), "new\n");
}

#[test]
fn names_and_sizes_catch_up_with_the_host() {
    let (_guest, folder, mut shell) = dialogue();
    fs::write(folder.join("old"), "one\n").unwrap();
    assert_eq!(shell.ask("exec 3< old; cat <&3"), "one\n");
    fs::rename(folder.join("old"), folder.join("new")).unwrap();
    fs::write(folder.join("new"), "one\ntwo\n").unwrap();
    assert_eq!(
        shell.ask("sleep 1; test -e old || stat -c %s new; cat <&3"),
        "8\ntwo\n"
    );
}

#[test]
fn locks_hold_between_the_host_and_the_guest() {
    let (guest, folder) = sharing("");
    let (_guest, command) = Dialogue::command(guest.file(&program("locker"), "/locker"));
    let mut shell = Dialogue::start(command);
    fs::write(folder.join("file"), "").unwrap();
    for kind in ["flock", "record"] {
        let locker = || {
            let mut locker = Command::new(program("locker"));
            locker.args([kind, "file"]).current_dir(&folder);
            locker
        };
        let on_host = || run(&mut locker(), b"").text();
        shell.ask(&format!("mkfifo /tmp/in /tmp/out; /locker {kind} file < /tmp/in > /tmp/out & exec 3> /tmp/in; read x < /tmp/out"));
        assert_eq!(on_host(), "busy\n", "{kind}");
        shell.ask("exec 3>&-; wait; rm /tmp/in /tmp/out");
        assert_eq!(on_host(), "locked\n");

        let mut holder = locker();
        let mut holder = Running::start(
            holder
                .arg("wait")
                .stdin(Stdio::piped())
                .stdout(Stdio::null()),
        );
        wait_until("the host has the lock", || {
            (shell.ask(&format!("/locker {kind} file < /dev/null")) == "busy\n").then_some(())
        });
        assert_eq!(
            shell.ask(&format!(
                "/locker {kind} file wait < /dev/null > /tmp/result & sleep 0.2; cat /tmp/result"
            )),
            ""
        );
        holder.terminate();
        assert_eq!(shell.ask("wait; cat /tmp/result"), "locked\n");
    }
}

#[test]
fn a_write_hears_of_a_full_disk() {
    let (guest, folder) = sharing("");
    let (_guest, switch, mut shell) = with_faulty_disk(guest);
    assert_eq!(shell.ask("echo one > file; cat file"), "one\n");
    switch.write_all_at(b"2", 0).unwrap();
    assert!(
        shell
            .ask("echo two >> file")
            .contains("No space left on device")
    );
    switch.write_all_at(b"0", 0).unwrap();
    assert_eq!(shell.ask("echo three >> file; cat file"), "one\nthree\n");
    assert_eq!(
        fs::read_to_string(folder.join("file")).unwrap(),
        "one\nthree\n"
    );
}

#[test]
fn a_sync_waits_for_the_hosts_disk() {
    let (_guest, switch, mut shell) = with_faulty_disk(sharing("").0);
    assert_eq!(shell.ask("echo one > file; sync -d file"), "");
    switch.write_all_at(b"1", 0).unwrap();
    assert!(shell.ask("sync -d file").contains("Input/output error"));
}

#[test]
fn best_effort_requests_that_hang_on_the_host_hold_up_no_interactive_one() {
    let (guest, folder) = sharing("");
    let guest = guest
        .file(&busybox(), "/slow/sh")
        .table("/slow/sh:BE")
        .option("--reserve", "30:100:I");
    let (_guest, switch, mut shell) = with_faulty_disk(guest);
    fs::write(folder.join("clip"), "frames\n").unwrap();
    switch.write_all_at(b"3", 0).unwrap();
    shell.ask(
        "for n in 1 2 3 4 5 6 7 8; do /slow/sh -c 'echo > /tmp/$0; echo z' $n > slow-$n & done",
    );
    shell.ask("until [ $(ls /tmp | wc -l) = 8 ]; do sleep 0.1; done; sleep 0.2");
    assert_eq!(
        shell.ask("cat clip slow-*; echo saved > note; cat note"),
        "frames\nsaved\n"
    );
    switch.write_all_at(b"0", 0).unwrap();
    assert_eq!(shell.ask("wait; cat slow-*"), "z\n".repeat(8));
}

#[test]
fn a_read_only_share_stays_so_for_root_and_links_stay_in_the_guest() {
    let (guest, folder) = sharing(":ro");
    fs::write(guest.scratch("secret"), "outside").unwrap();
    fs::write(folder.join("file"), "kept").unwrap();
    symlink(guest.scratch("secret"), folder.join("absolute")).unwrap();
    symlink("../secret", folder.join("relative")).unwrap();
    let script = "cat absolute relative ../secret; echo x > file; mount -o remount,bind,rw none /s
        grep -c ' /s virtiofs rw' /proc/mounts; echo x > file; rm file; mkdir d; cat file";
    let finished = guest.shell(script).expect(0);
    assert_eq!(finished.text(), "1\nkept");
    assert_eq!(
        finished.stderr.matches("Read-only file system").count(),
        4,
        "{finished}"
    );
}

#[test]
fn many_files_need_few_descriptors() {
    let (guest, folder) = sharing("");
    for number in 0..1500 {
        let inner = folder.join(format!("{}", number % 300));
        fs::create_dir_all(&inner)
            .and_then(|()| fs::write(inner.join(format!("{number}")), "x"))
            .unwrap();
    }
    let inner = guest.command(&[
        "/bin/busybox",
        "sh",
        "-c",
        "find . -type f | xargs cat | wc -c",
    ]);
    let mut limited = Command::new(busybox());
    limited
        .args(["sh", "-c", "ulimit -n 256; exec \"$@\"", "sh"])
        .arg(monitor())
        .args(inner.get_args());
    assert_eq!(run(&mut limited, b"").expect(0).text(), "1500\n");
}

#[test]
fn a_share_that_cannot_be_is_refused_with_its_cause() {
    let (guest, folder) = sharing("");
    fs::write(folder.join("file"), "").unwrap();
    let base: Vec<_> = guest.command(&[]).get_args().map(OsStr::to_owned).collect();
    for (option, value, cause) in [
        ("--share", "missing", "No such file"),
        ("--share", "file", "not a folder"),
        ("--share", ".:/", "use --root"),
        ("--share", ".:/proc/x", "kernel provides"),
        ("--share", "..:/s", "another share is there"),
        ("--share", ".:/s/inner", "has no such folder"),
        ("--share", "/proc/self:/p", "interface of the host's kernel"),
        ("--add", "file:/s/other", "would hide it"),
        ("--root", "file", "not a folder"),
    ] {
        let mut command = Command::new(monitor());
        command
            .args([option, value])
            .args(&base)
            .args(["/bin/busybox", "true"])
            .current_dir(&folder);
        let refusal = run(&mut command, b"").expect(125);
        assert!(refusal.stderr.contains(cause), "{refusal}");
    }
}

#[test]
fn an_open_file_that_the_host_has_grown_can_be_written_mapped_and_sought_in() {
    let (guest, folder) = sharing("");
    let (_guest, command) = Dialogue::command(guest.file(&program("grown"), "/grown"));
    let mut shell = Dialogue::start(command);
    shell
        .ask("for n in 3 4 5; do printf AAAA > $n; done; exec 3<> 3 4<> 4 5<> 5; cat <&3; cat <&5");
    for name in ["3", "4", "5"] {
        let file = File::options().write(true).open(folder.join(name)).unwrap();
        let more = if name == "4" { 20_000 } else { 4 };
        file.write_all_at(&vec![b'B'; more], 4).unwrap();
    }
    assert_eq!(
        shell.ask("sleep 1; /grown append <&3; /grown map <&4; /grown seek <&5"),
        "AAAABBBBCCCC\nB\n8\n"
    );
}

#[test]
fn a_file_that_keeps_being_replaced_can_always_be_opened() {
    let (_guest, folder, mut shell) = dialogue();
    let (draft, file, is_done) = (
        folder.join("draft"),
        folder.join("file"),
        AtomicBool::new(false),
    );
    fs::write(&file, "").unwrap();
    let complaints = thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..50_000).take_while(|_| !is_done.load(SeqCst)) {
                fs::write(&draft, "")
                    .and_then(|()| fs::rename(&draft, &file))
                    .unwrap();
                // An open loses every race if the file is replaced faster than it can be looked up.
                thread::sleep(Duration::from_millis(if redline_tests::is_emulated() {
                    100
                } else {
                    2
                }));
            }
        });
        let complaints = shell.ask("for n in $(seq 1500); do true < file; done");
        is_done.store(true, SeqCst);
        complaints
    });
    assert_eq!(complaints, "");
}
