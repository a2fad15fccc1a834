//! Debian's PostgreSQL, run as its own user. `$REDLINE_PGBENCH` says for how many seconds.

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use redline_tests::{Dialogue, Guest, Running, busybox, in_own_network, patience, run};
use rustix::process::Signal;

use crate::e2fsprogs::assert_clean;

/// Starts the server. After a crash `pg_ctl` can take the old server's
/// file for the new one's, since both get the same process id, so its word is not taken.
const START: &str = "pg_ctl -s -D /tmp/db -l /tmp/log -o '-k /tmp' start
    until pg_isready -q; do busybox sleep 0.1; done";

fn installation() -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").expect("install postgresql");
    versions.map(|it| it.unwrap().path()).max().unwrap()
}

fn guest(image: &Path, seconds: u64) -> Guest {
    let home = installation();
    let data = Path::new("/usr/share/postgresql").join(home.file_name().unwrap());
    let mut guest = Guest::with_busybox()
        .file(&busybox(), "/bin/sh")
        .memory("512M")
        .limit(patience() + Duration::from_secs(seconds))
        .option("--disk", image)
        .option("--user", "postgres")
        .option("--env", format!("PATH={}/bin:/bin", home.display()))
        .option("--env", "PGHOST=/tmp")
        .option("--add", data);
    for path in ["bin", "lib/plpgsql.so", "lib/dict_snowball.so"] {
        guest = guest.option("--add", home.join(path));
    }
    for path in ["/etc/passwd", "/etc/group", "/usr/share/zoneinfo/UTC"] {
        guest = guest.option("--add", path);
    }
    guest
}

#[test]
fn postgres_answers_a_client_on_the_host() {
    in_own_network(|| {
        let home = tempfile::tempdir().unwrap();
        let guest = guest(&home.path().join("image"), 0).option("--publish", "5432:5432");
        let (_guest, command) = Dialogue::command(guest);
        let mut shell = Dialogue::start(command);
        shell.ask(&format!("initdb -N --no-locale -D /tmp/db; {START}"));
        let mut client = Command::new(installation().join("bin/psql"));
        let query = "select inet_client_addr(), length(string_agg(n::text, '')) from generate_series(1, 999) n";
        client.args(["-XAt", "-h", "127.0.0.1", "-U", "postgres", "-c", query]);
        assert_eq!(run(&mut client, b"").expect(0).text(), "127.0.0.1|2889\n");
    });
}

#[test]
fn postgres_serves_pgbench_and_loses_no_commit_when_the_monitor_is_killed() {
    let seconds = env::var("REDLINE_PGBENCH").map_or(2, |text| text.parse().expect("a number"));
    let home = tempfile::tempdir().unwrap();
    let image = home.path().join("image");
    let guest = guest(&image, seconds);
    let output = guest.shell(&format!(
        "set -e; initdb --no-locale -D /tmp/db; {START}; pgbench -q -i; pgbench -c 4 -T {seconds}
        psql -c 'create table notes (number int)'; pg_ctl -s -D /tmp/db stop"
    ));
    let text = output.expect(0).text();
    assert!(text.contains("owned by user \"postgres\""), "{text}");
    assert!(text.contains("failed transactions: 0 "), "{text}");

    // Each number is printed after its transaction has committed.
    let script = format!(
        "set -e; {START}; pgbench -n -c 4 -T 60 > /dev/null &
        busybox seq 100000 | busybox sed 's/.*/insert into notes values (&) returning number;/' |
        psql -qAt"
    );
    let mut command = guest.command(&["/bin/sh", "-c", &script]);
    let mut running = Running::start(command.stdin(Stdio::null()).stdout(Stdio::piped()));
    let mut output = BufReader::new(running.0.stdout.take().unwrap());
    let mut numbers = String::new();
    for _ in 0..200 {
        assert!(output.read_line(&mut numbers).unwrap() > 0, "psql ended");
    }
    running.signal(Signal::KILL);
    output.read_to_string(&mut numbers).unwrap();
    assert_eq!(running.status(), 137);
    let committed = numbers.matches('\n').count();

    let output = guest.shell(&format!(
        "set -e; {START}; psql -At -c 'select count(*) from notes where number <= {committed}' \
        -c 'select (select sum(abalance) from pgbench_accounts) = sum(delta) from pgbench_history'
        busybox grep -c 'automatic recovery in progress' /tmp/log; pg_ctl -s -D /tmp/db stop"
    ));
    assert_eq!(output.expect(0).text(), format!("{committed}\nt\n1\n"));
    assert_clean(&image);
}
