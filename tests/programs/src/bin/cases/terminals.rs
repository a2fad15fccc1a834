//! Pseudo-terminals and the line discipline.

use libc::*;

use crate::support::*;

cases![editing, interrupt];

/// Opens the master and the slave of a new pseudo-terminal.
fn terminal() -> (i32, i32) {
    let flags = O_RDWR | O_NOCTTY;
    let master = sys!(SYS_open, c"/dev/ptmx".as_ptr(), flags).unwrap() as i32;
    let mut number = 0;
    sys!(SYS_ioctl, master, TIOCSPTLCK, &raw const number).unwrap();
    sys!(SYS_ioctl, master, TIOCGPTN, &raw mut number).unwrap();
    let path = format!("/dev/pts/{number}\0");
    (master, sys!(SYS_open, path.as_ptr(), flags).unwrap() as i32)
}

fn editing() {
    let (master, slave) = terminal();
    for keys in [
        "ab\x7fc\r",
        "ab\x15c\n",
        "a bc\x17d\n",
        "a\x04",
        "\x04",
        "\x16\x03\n",
    ] {
        sys!(SYS_write, master, keys.as_ptr(), keys.len()).unwrap();
        let mut line = [0u8; 8];
        show!(sys!(SYS_read, slave, &raw mut line, 8), line);
    }
}

fn interrupt() {
    let (master, slave) = terminal();
    show!(in_child(|| {
        sys!(SYS_setsid).unwrap();
        show!(sys!(SYS_ioctl, slave, TIOCSCTTY, 0));
        sys!(SYS_write, master, c"\x03".as_ptr(), 1).unwrap();
        let patience = [20i64, 0];
        show!(sys!(SYS_nanosleep, &raw const patience, 0));
    }));
}
