//! A sync in the guest goes all the way to the host's disk.
//!
//! Killing the monitor cannot show that, since the host's cache survives it. So here the host's
//! `fdatasync` begins to fail, and the guest must hear of it.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use redline_tests::{Guest, Running, program};

/// The second write changes only data, so `fdatasync` needs no commit of the journal.
#[test]
fn fsync_and_fdatasync_wait_for_the_hosts_disk() {
    for sync in ["sync /file", "sync -d /file"] {
        let guest = Guest::with_busybox();
        let (image, switch_path) = (guest.scratch("root.img"), guest.scratch("switch"));
        let switch = File::create(&switch_path).unwrap();
        switch.write_all_at(b"0", 0).unwrap();
        // The timeout only turns a hang into a failure.
        let guest = guest.option("--disk", image).option("--timeout", "200s");
        let save = format!("echo x 1<> /file; {sync}; echo $?");
        let script = format!("{save}; read line; {save}");
        let mut command = guest.command(&["/bin/busybox", "sh", "-c", &script]);
        command.env("LD_PRELOAD", program("faulty.so"));
        command.env("ROLE", "disk").env("SWITCH", switch_path);
        let mut monitor = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let mut statuses = BufReader::new(monitor.0.stdout.take().unwrap()).lines();

        assert_eq!(statuses.next().unwrap().unwrap(), "0", "{sync}");
        switch.write_all_at(b"1", 0).unwrap();
        writeln!(monitor.0.stdin.as_mut().unwrap()).unwrap();
        assert_eq!(statuses.next().unwrap().unwrap(), "1", "{sync}");
        assert_eq!(monitor.status(), 125);
    }
}
