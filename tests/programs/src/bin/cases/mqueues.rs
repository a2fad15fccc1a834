//! POSIX message queues.

use libc::*;

use crate::support::*;

cases![names, priorities, waiting, notifications];

fn name() -> String {
    format!("redline-case-{}\0", own_pid())
}

/// `capacity` is how many messages, and how long.
fn open_queue(name: &str, flags: i32, capacity: [i64; 2]) -> Outcome {
    let attributes = [0, capacity[0], capacity[1], 0, 0, 0, 0, 0];
    sys!(
        SYS_mq_open,
        name.as_ptr(),
        flags,
        0o600,
        &raw const attributes
    )
}

/// One that has no name any more, for three messages of eight bytes.
fn new_queue(flags: i32) -> usize {
    let name = name();
    let fd = open_queue(&name, O_RDWR | O_CREAT | O_EXCL | flags, [3, 8]).unwrap();
    sys!(SYS_mq_unlink, name.as_ptr()).unwrap();
    fd
}

fn send(fd: usize, text: &str, priority: u32) -> Outcome {
    sys!(SYS_mq_timedsend, fd, text.as_ptr(), text.len(), priority, 0)
}

fn receive(fd: usize) -> Result<(String, u32), Errno> {
    let (mut text, mut priority) = ([0u8; 8], 0);
    let len = sys!(
        SYS_mq_timedreceive,
        fd,
        &raw mut text,
        8,
        &raw mut priority,
        0
    )?;
    Ok((text[..len].escape_ascii().to_string(), priority))
}

fn events(fd: usize) -> i16 {
    let mut watch = pollfd {
        fd: fd as i32,
        events: POLLIN | POLLOUT,
        revents: 0,
    };
    sys!(SYS_poll, &raw mut watch, 1, 0).unwrap();
    watch.revents
}

fn names() {
    let name = name();
    let open = |flags| open_queue(&name, flags, [3, 8]);
    show!(
        open(O_RDWR),
        open_queue(&name, O_CREAT, [0, 8]),
        open_queue(&name, O_CREAT, [1, -1])
    );
    show!(
        open_queue("a/b\0", O_CREAT, [1, 1]),
        open_queue("\0", O_CREAT, [1, 1])
    );
    let (writer, reader) = (open(O_WRONLY | O_CREAT), open(O_RDONLY));
    show!(open(O_CREAT | O_EXCL));
    show!([(); 2].map(|()| sys!(SYS_mq_unlink, name.as_ptr())));
    let (writer, reader) = (writer.unwrap(), reader.unwrap());
    show!(send(reader, "a", 0), receive(writer), send(1, "a", 0));
    show!(
        send(writer, "a", 0),
        receive(reader),
        sys!(SYS_fcntl, reader, F_GETFD)
    );
}

fn priorities() {
    let fd = new_queue(O_NONBLOCK);
    show!(
        receive(fd),
        events(fd),
        send(fd, "too long!", 0),
        send(fd, "", 32_768)
    );
    for (text, priority) in [("a", 1), ("b", 7), ("", 1), ("d", 9)] {
        show!(send(fd, text, priority), events(fd));
    }
    let (new, mut old) = ([0i64; 8], [0i64; 8]);
    show!(
        sys!(SYS_mq_getsetattr, fd, &raw const new, &raw mut old),
        old
    );
    show!(sys!(SYS_mq_getsetattr, fd, 0, &raw mut old), old);
    show!(sys!(SYS_mq_timedreceive, fd, &raw mut old, 7, 0, 0));
    show!(receive(fd), receive(fd), receive(fd));
}

fn waiting() {
    let (fd, mut text) = (new_queue(0), [0u8; 8]);
    for time in [[1i64, 0], [1, -1]] {
        show!(sys!(
            SYS_mq_timedreceive,
            fd,
            &raw mut text,
            8,
            0,
            &raw const time
        ));
    }
    let child = spawn(|| (0..9).for_each(|n| assert_eq!(send(fd, &n.to_string(), 0), Ok(0))));
    show!([(); 9].map(|()| receive(fd)), reap(child));
}

fn notifications() {
    let fd = new_queue(0);
    let request = [
        42,
        SIGUSR1 as u64 | (SIGEV_SIGNAL as u64) << 32,
        0,
        0,
        0,
        0,
        0,
        0,
    ];
    let ask = |fd: usize| sys!(SYS_mq_notify, fd, &raw const request);
    let heard = || {
        let (set, mut info, time) = (set_of(&[SIGUSR1]), [0i32; 32], [0i64; 2]);
        sys!(
            SYS_rt_sigtimedwait,
            &raw const set,
            &raw mut info,
            &raw const time,
            8
        )?;
        Ok::<_, Errno>((info[2], info[4] == own_pid(), info[6]))
    };
    mask(SIG_BLOCK, &[SIGUSR1]);
    show!(ask(fd), ask(fd), send(fd, "a", 0), heard());
    show!(
        ask(fd),
        send(fd, "b", 0),
        heard(),
        sys!(SYS_mq_notify, fd, 0)
    );
    show!(in_child(|| assert_eq!(ask(fd), Ok(0))));
    let copy = sys!(SYS_dup, fd).unwrap();
    show!(ask(copy), sys!(SYS_close, copy), ask(fd));
}
