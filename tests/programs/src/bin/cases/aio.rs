//! Linux's asynchronous I/O.

use libc::*;

use crate::scratch::*;
use crate::support::*;

cases![contexts, transfers, refusals, waiting];

const READ: u64 = 0;
const WRITE: u64 = 1;
const FSYNC: u64 = 2;
const READ_VECTOR: u64 = 7;

/// `struct iocb`.
type Request = [u64; 8];

fn request(command: u64, fd: i32, address: usize, len: u64, offset: i64) -> Request {
    let what = command | (fd as u64) << 32;
    [
        100 + command,
        0,
        what,
        address as u64,
        len,
        offset as u64,
        0,
        0,
    ]
}

fn new_context() -> u64 {
    let mut id = 0;
    sys!(SYS_io_setup, 8, &raw mut id).unwrap();
    id
}

fn submit(id: u64, requests: &[Request]) -> Outcome {
    let list: Vec<_> = requests.iter().map(|it| it.as_ptr()).collect();
    sys!(SYS_io_submit, id, list.len(), list.as_ptr())
}

/// The data and the result of each completion.
fn collect(id: u64, fewest: usize, nanos: i64) -> Result<Vec<(i64, i64)>, Errno> {
    let (mut events, timeout) = (
        [[0i64; 4]; 4],
        [nanos / 1_000_000_000, nanos % 1_000_000_000],
    );
    let count = sys!(
        SYS_io_getevents,
        id,
        fewest,
        4,
        &raw mut events,
        &raw const timeout
    )?;
    Ok(events[..count].iter().map(|it| (it[0], it[2])).collect())
}

fn contexts() {
    let (mut zero, mut id) = (0u64, new_context());
    show!(
        sys!(SYS_io_setup, 0, &raw mut zero),
        sys!(SYS_io_setup, 1, &raw mut id)
    );
    show!(
        sys!(SYS_io_setup, 1, UNMAPPED),
        collect(id + 1, 0, 0),
        collect(id, 5, 0)
    );
    // libaio reads what the id points to.
    show!(sys!(SYS_write, new_pipe(0)[1], id, 32));
    show!(in_child(|| assert_eq!(
        errno(collect(id, 0, 0)),
        Some(EINVAL)
    )));
    show!(
        sys!(SYS_io_destroy, id),
        sys!(SYS_io_destroy, id),
        submit(id, &[])
    );
}

fn transfers() {
    enter("aio-transfers");
    let (id, file, mut bytes) = (new_context(), file_with("a", b"abcdef"), [0u8; 8]);
    let (eventfd, start) = (sys!(SYS_eventfd2, 0, 0).unwrap(), &raw mut bytes as usize);
    let segments = [start, 1, start + 6, 2];
    for mut request in [
        request(WRITE, file, c"XY".as_ptr() as usize, 2, 5),
        request(FSYNC, file, 0, 0, 0),
        request(READ, file, start, 8, 2),
        request(READ_VECTOR, file, &raw const segments as usize, 2, 0),
        request(READ, file, UNMAPPED, 1, 0),
    ] {
        request[7] = 1 | (eventfd as u64) << 32;
        show!(
            submit(id, &[request]),
            collect(id, 1, 30_000_000_000),
            bytes
        );
    }
    show!(get(eventfd as i32, 8), sys!(SYS_lseek, file, 0, SEEK_CUR));
}

fn refusals() {
    enter("aio-refusals");
    let (id, file) = (new_context(), file_with("a", b""));
    let good = request(READ, file, 0, 0, 0);
    for bad in [
        request(READ, 999, 0, 0, 0),
        request(WRITE, open_path("a", O_RDONLY).unwrap(), 0, 0, 0),
        request(READ, file, 0, 0, -1),
        request(FSYNC, file, 0, 1, 0),
        request(FSYNC, new_pipe(0)[0], 0, 0, 0),
        request(99, file, 0, 0, 0),
    ] {
        show!(
            submit(id, &[bad, good]),
            submit(id, &[good, bad]),
            collect(id, 1, 0)
        );
    }
    show!(
        sys!(SYS_io_submit, id, -1i64, 0),
        sys!(SYS_io_submit, id, 1, UNMAPPED)
    );
    show!(sys!(SYS_io_cancel, id, &raw const good, 0));
}

fn waiting() {
    let id = new_context();
    show!(collect(id, 0, 0), collect(id, 1, 5_000_000));
    handle(SIGALRM, SA_RESTART, count);
    every(10);
    let interrupted = collect(id, 1, 30_000_000_000);
    every(0);
    show!(interrupted);
}
