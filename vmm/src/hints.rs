//! Telling a user why the guest lacked a file, that it is about to lose one, and why a line was not
//! kept or was too small.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use redline_abi::miss::Cause;
use redline_abi::report::{ClassChange, Reason};

use crate::failure::{printable, shown};
use crate::records::Records;

/// Paths that start so are looked for by the C library in every program, which does without them,
/// or are the guest's own even with `--host`.
const UNREMARKABLE: [&str; 16] = [
    "/dev/",
    "/etc/ld-musl",
    "/etc/ld.so.",
    "/etc/localtime",
    "/etc/nsswitch.conf",
    "/etc/selinux",
    "/proc/",
    "/run/",
    "/sys/",
    "/usr/lib/locale",
    "/usr/lib/x86_64-linux-gnu/gconv",
    "/usr/lib64/gconv",
    "/usr/share/locale",
    "/usr/share/zoneinfo",
    "/var/db/",
    "/var/run/",
];

/// A warning, if the first program was late for want of budget in most of its periods. Fewer may be its start.
pub fn short_budget(records: &Records) -> Option<String> {
    const FEWEST: u64 = 10;
    let mut processes = records.processes.iter().map(|record| &record.process);
    let cpu = &processes.find(|process| process.parent == 0)?.cpu;
    let (late, periods) = (cpu.misses.count[Cause::Budget], cpu.periods);
    (late >= FEWEST && late > periods / 2).then(|| {
        format!("the program spent its budget and had to wait in {late} of {periods} periods; if it was too slow, raise C in --reserve")
    })
}

/// For a program that failed after it had looked for these paths in vain, oldest first. A relative
/// one was most likely meant to start at the current folder.
pub fn missing_file(paths: &[Vec<u8>]) -> Option<String> {
    let is_remarkable = |path: &&Vec<u8>| {
        UNREMARKABLE
            .iter()
            .all(|it| !path.starts_with(it.as_bytes()))
    };
    let paths = paths
        .iter()
        .rev()
        .filter(is_remarkable)
        .map(|path| Path::new(OsStr::from_bytes(path)));
    let rank = |path: &&Path| path.is_absolute() || *path == Path::new(".");
    let path = paths.filter(|path| path.exists()).min_by_key(rank)?;
    let what = match path == Path::new(".") {
        true => "in its working folder, which is not the current one".into(),
        false => format!("for {}, which only the host has", shown(path)),
    };
    Some(format!(
        "the program looked {what}; add --host to run it on the host's files"
    ))
}

/// For a file that the program wrote on a disk that is not kept.
pub fn discarded_file(path: &[u8], has_shares: bool) -> String {
    let remedy = match has_shares {
        true => "--share its folder",
        false => "add --host to write in the current folder",
    };
    format!(
        "{} and whatever else the program wrote on the guest's own disk is discarded; {remedy}, or \
         keep the disk with --disk",
        printable(path)
    )
}

/// Says why a program runs without the reservation of its line.
pub fn line_not_kept(path: &[u8], change: &ClassChange) -> String {
    let load = change.load_ppm / 10_000;
    let (what, remedy) = match change.reason {
        Reason::Refused => (
            format!(
                "was refused its reservation, since too few CPUs have room for it below 90% ({load}% is in use)"
            ),
            "lower its C, or give more --cpus",
        ),
        Reason::Demoted => (
            "lost its reservation, since memory cannot hold all working sets".into(),
            "raise --memory",
        ),
        _ => (
            format!("lost its reservation, since reservations took {load}% of a CPU"),
            "reserve less in all, or give more --cpus",
        ),
    };
    format!("{} {what}, and runs best-effort; {remedy}", printable(path))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hint(paths: &[&str]) -> String {
        let paths: Vec<_> = paths.iter().map(|path| path.as_bytes().to_vec()).collect();
        missing_file(&paths).unwrap_or_default()
    }

    #[test]
    fn the_hint_names_the_likeliest_path_that_the_host_has() {
        assert_eq!(
            hint(&["/etc/ld.so.cache", "/proc/self", "/no/such/file", "nothing"]),
            ""
        );
        assert!(hint(&["/etc", "/usr", "/no/such/file"]).contains("for /usr,"));
        assert!(hint(&["Cargo.toml", "/usr"]).contains("for Cargo.toml,"));
        assert!(hint(&["/usr", "."]).contains("working folder"));
    }
}
