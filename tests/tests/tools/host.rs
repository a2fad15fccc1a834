//! Debian's programs with `--host`, as a user who is not root would type them.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::PathBuf;
use std::process::Command;

use redline_tests::{Finished, Guest, monitor, run};
use rustix::process::geteuid;
use tempfile::TempDir;

/// Whom root's tests run as.
const SOMEONE: u32 = 4321;

struct Home {
    _scratch: TempDir,
    folder: PathBuf,
    uid: u32,
}

impl Home {
    fn with(files: &[(&str, &str)]) -> Self {
        let scratch = TempDir::new().unwrap();
        let folder = scratch.path().join("my café");
        fs::create_dir(&folder).unwrap();
        let uid = if geteuid().is_root() {
            SOMEONE
        } else {
            geteuid().as_raw()
        };
        chown(&folder, Some(uid), None).unwrap();
        for (name, text) in files {
            fs::write(folder.join(name), text).unwrap();
            chown(folder.join(name), Some(uid), None).unwrap();
        }
        Self {
            _scratch: scratch,
            folder,
            uid,
        }
    }

    /// Runs the monitor with these arguments.
    #[track_caller]
    fn monitor(&self, arguments: &[&str]) -> Finished {
        let mut command = Command::new("setpriv");
        if geteuid().is_root() {
            // The capability is for /dev/kvm, which may be root's alone.
            command.args([format!("--reuid={SOMEONE}"), format!("--regid={SOMEONE}")]);
            command.args([
                "--clear-groups",
                "--inh-caps=+dac_override",
                "--ambient-caps=+dac_override",
            ]);
        }
        command
            .arg(monitor())
            .args(arguments)
            .current_dir(&self.folder);
        command
            .env_clear()
            .env("PATH", "/usr/bin")
            .env("HOME", &self.folder);
        run(&mut command, b"").expect(0)
    }

    #[track_caller]
    fn run(&self, line: &[&str]) -> String {
        let finished = self.monitor(&[&["--host", "--"], line].concat());
        assert_eq!(finished.stderr, "");
        finished.text()
    }

    #[track_caller]
    fn own_text(&self, name: &str) -> String {
        assert_eq!(self.folder.join(name).metadata().unwrap().uid(), self.uid);
        fs::read_to_string(self.folder.join(name)).unwrap()
    }
}

#[test]
fn python_runs_a_script_with_its_module_and_in_a_virtual_environment() {
    let script =
        "import helper, json, sys; json.dump([helper.VALUE, sys.prefix[-3:]], open('out', 'w'))";
    let home = Home::with(&[("script.py", script), ("helper.py", "VALUE = 7")]);
    home.run(&["python3", "script.py"]);
    assert_eq!(home.own_text("out"), r#"[7, "usr"]"#);
    home.run(&["python3", "-m", "venv", "--without-pip", "env"]);
    home.run(&["env/bin/python", "script.py"]);
    assert_eq!(home.own_text("out"), r#"[7, "env"]"#);
}

#[test]
fn make_builds_once_and_its_program_reads_its_input() {
    let source = "#include <stdio.h>\nint main(int n, char **v) { fputc(fgetc(fopen(v[1], \"r\")), fopen(\"out\", \"w\")); }";
    let home = Home::with(&[
        ("prog.c", source),
        ("Makefile", "prog: prog.o"),
        ("input.txt", "yes"),
    ]);
    assert!(home.run(&["make"]).contains("-o prog"));
    assert!(home.run(&["make"]).contains("up to date"));
    home.run(&["./prog", "input.txt"]);
    assert_eq!(home.own_text("out"), "y");
}

#[test]
fn git_and_sqlite_leave_what_the_host_can_read() {
    let home = Home::with(&[("file", "text")]);
    let script = "git init -q -b main; git add file; git -c user.name=a -c user.email=a@example.org commit -qm one
        git gc -q; git status --short; git fsck; git log --format=%s
        sqlite3 db 'pragma journal_mode=wal; create table t(n)'
        add() { seq 50 | sed 's/.*/insert into t values(&);/' | sqlite3 -cmd '.timeout 60000' db; }
        add & add; wait";
    assert_eq!(home.run(&["bash", "-ec", script]), "one\nwal\n");
    assert_eq!(home.own_text(".git/HEAD"), "ref: refs/heads/main\n");
    let mut sqlite = Command::new("sqlite3");
    sqlite
        .arg(home.folder.join("db"))
        .arg("select count(*) from t; pragma integrity_check");
    assert_eq!(run(&mut sqlite, b"").text(), "100\nok\n");
}

#[test]
fn the_callers_files_in_a_share_are_the_programs_users() {
    let home = Home::with(&[("private", "text")]);
    fs::set_permissions(
        home.folder.join("private"),
        fs::Permissions::from_mode(0o600),
    )
    .unwrap();
    let script = "cp private copy; chown 77 copy; stat -c %u copy";
    let line = [
        "--share",
        ".:/s",
        "--workdir",
        "/s",
        "--user",
        "77",
        "--",
        "busybox",
        "sh",
        "-ec",
        script,
    ];
    assert_eq!(home.monitor(&line).text(), "77\n");
    assert_eq!(home.own_text("copy"), "text");
}

#[test]
fn a_script_is_suggested_a_reservation_of_its_own() {
    let home = Home::with(&[(
        "tick.py",
        "import time\nfor _ in range(60): time.sleep(0.03)",
    )]);
    let advice = home
        .monitor(&["spec", "suggest", "--host", "--", "python3", "tick.py"])
        .text();
    let lines: Vec<_> = advice
        .lines()
        .filter(|line| !line.starts_with('#'))
        .collect();
    let [option] = lines[..] else {
        panic!("{advice}")
    };
    let guest =
        Guest::with_busybox().option("--reserve", option.strip_prefix("--reserve ").unwrap());
    guest.shell("grep -q Iact /proc/$$/redline; exit").expect(0);
}
