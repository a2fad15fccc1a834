//! `locker flock|record FILE [wait]` locks a file until the end of its input. It prints `locked`,
//! or `busy` if someone else has the lock and it is not to wait.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;

use libc::*;
use redline_test_programs::sys;

fn main() {
    let arguments: Vec<_> = std::env::args().collect();
    let file = File::options().write(true).open(&arguments[2]).unwrap();
    let (fd, waits) = (file.as_raw_fd(), arguments.len() > 3);
    let mut bytes = flock {
        l_type: F_WRLCK as i16,
        l_whence: 0,
        l_start: 10,
        l_len: 5,
        l_pid: 0,
    };
    let result = match &*arguments[1] {
        "flock" => sys!(SYS_flock, fd, LOCK_EX | if waits { 0 } else { LOCK_NB }),
        _ => sys!(
            SYS_fcntl,
            fd,
            if waits { F_SETLKW } else { F_SETLK },
            &raw const bytes
        ),
    };
    if result.is_err() && arguments[1] == "record" {
        sys!(SYS_fcntl, fd, F_GETLK, &raw mut bytes).unwrap();
        assert_eq!((bytes.l_start, bytes.l_len), (10, 5));
    }
    println!("{}", if result.is_ok() { "locked" } else { "busy" });
    io::stdin().read_to_end(&mut Vec::new()).unwrap();
}
