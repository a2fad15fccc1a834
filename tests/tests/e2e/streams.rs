//! The monitor takes only the input that the program reads, and passes on that a stream is closed.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::{io, thread};

use redline_tests::{Guest, Running, busybox, monitor, run};

/// What `script` prints in the guest, and what it leaves of `input`, for each kind of stream.
fn shares_of(script: &str, input: &[u8]) -> Vec<(Vec<u8>, Vec<u8>)> {
    let guest = Guest::with_busybox();
    let (path, output) = (guest.scratch("input"), guest.scratch("output"));
    fs::write(&path, input).unwrap();
    let ((pipe, pipe_in), (socket, socket_in)) = (io::pipe().unwrap(), UnixStream::pair().unwrap());
    let streams: [(OwnedFd, Option<OwnedFd>); 3] = [
        (File::open(path).unwrap().into(), None),
        (pipe.into(), Some(pipe_in.into())),
        (socket.into(), Some(socket_in.into())),
    ];
    let divide = |(stream, writer): (OwnedFd, Option<OwnedFd>)| {
        thread::scope(|scope| {
            scope.spawn(|| writer.map(|writer| File::from(writer).write_all(input)));
            let mut command = guest.command(&["/bin/busybox", "sh", "-c", script]);
            command
                .stdin(stream.try_clone().unwrap())
                .stdout(File::create(&output).unwrap());
            assert_eq!(Running::start(&mut command).status(), 0);
            let mut rest = Vec::new();
            io::copy(&mut File::from(stream), &mut rest).unwrap();
            (fs::read(&output).unwrap(), rest)
        })
    };
    streams.map(divide).into()
}

#[test]
fn input_that_the_program_does_not_read_is_left_for_the_next() {
    let expected = (b"a\n".to_vec(), b"b\nc\n".to_vec());
    assert_eq!(
        shares_of("read x; echo $x", b"a\nb\nc\n"),
        vec![expected; 3]
    );

    let long: Vec<u8> = (0..400_000u32).map(|at| (at ^ at >> 8) as u8).collect();
    let expected = (long[..150_000].to_vec(), long[150_000..].to_vec());
    assert!(
        shares_of("dd bs=1000 count=150 iflag=fullblock 2> /dev/null", &long) == vec![expected; 3]
    );
}

#[test]
fn a_stream_that_is_closed_for_the_monitor_is_closed_for_the_program() {
    for (closing, script) in [("<&-", "cat"), (">&-", "echo x")] {
        let mut shell = Command::new(busybox());
        shell
            .args(["sh", "-c", &format!("exec \"$@\" {closing}"), "sh"])
            .arg(monitor());
        let inner = Guest::with_busybox().command(&["/bin/busybox", "sh", "-c", script]);
        let finished = run(shell.args(inner.get_args()), b"").expect(1);
        assert!(
            finished.stderr.contains("Bad file descriptor"),
            "{finished}"
        );
    }
}
