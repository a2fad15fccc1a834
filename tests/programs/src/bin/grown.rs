//! Uses the far end of the file that is its standard input.

use std::fs::File;
use std::io::{Seek, SeekFrom, stdin};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;

fn main() {
    let mut file = File::from(stdin().as_fd().try_clone_to_owned().unwrap());
    match std::env::args().nth(1).unwrap().as_str() {
        "append" => {
            file.write_all_at(b"CCCC", 8).unwrap();
            let mut all = [0; 12];
            file.read_exact_at(&mut all, 0).unwrap();
            println!("{}", all.escape_ascii());
        }
        "map" => {
            let len = file.metadata().unwrap().len() as usize;
            let (anywhere, fd) = (std::ptr::null_mut(), file.as_raw_fd());
            // SAFETY: the mapping is new, and the byte lies in it.
            let last = unsafe {
                let start = libc::mmap(anywhere, len, libc::PROT_READ, libc::MAP_SHARED, fd, 0);
                start.cast::<u8>().add(len - 1).read()
            };
            println!("{}", char::from(last));
        }
        _ => println!("{}", file.seek(SeekFrom::End(0)).unwrap()),
    }
}
