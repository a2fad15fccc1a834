//! Pipes and FIFOs.

use linux_raw_sys::general::{O_NONBLOCK, O_RDONLY, O_WRONLY};

use super::caller::User;
use super::{pattern, run, spawn};
use crate::memory::buffer_pages;
use crate::pipe::End;
use crate::prelude::*;
use crate::sched::Attention;
use crate::signal::Signal;
use crate::vfs::{Events, File, FileType};

const CAPACITY: usize = 16 * PAGE_SIZE;

async fn read_to_end(user: &User, file: &File, at_a_time: usize) -> Vec<u8> {
    let mut all = Vec::new();
    loop {
        match user.read(file, at_a_time).await.unwrap() {
            bytes if bytes.is_empty() => return all,
            bytes => all.extend(bytes),
        }
    }
}

#[test]
fn a_writer_waits_for_room_and_its_bytes_arrive_in_order() {
    run(async || {
        let (root, bytes) = (User::root(), pattern(3 * CAPACITY + 5));
        let [output, input] = root.pipe(0);
        let (user, sent) = (root.user(1), bytes.clone());
        let writer = spawn(async move { user.write(&input, &sent).await });
        assert!(writer.is_blocked().await);
        assert_eq!(output.readable(), Some(CAPACITY));
        assert!(read_to_end(&root, &output, 3000).await == bytes);
        assert_eq!(writer.join().await, Ok(bytes.len()));
    });
}

#[test]
fn a_reader_waits_for_bytes_and_then_for_the_last_writer_to_go() {
    run(async || {
        let root = User::root();
        let [output, input] = root.pipe(0);
        let read = || {
            let (user, output) = (root.user(1), output.clone());
            spawn(async move { user.read(&output, 100).await.unwrap() })
        };
        let reader = read();
        assert!(reader.is_blocked().await);
        root.write(&input, b"few").await.unwrap();
        assert_eq!(reader.join().await, b"few");
        let reader = read();
        assert!(reader.is_blocked().await);
        drop(input);
        assert_eq!(reader.join().await, b"");
        assert_eq!(output.ops.poll(), Events::HANG_UP);
    });
}

#[test]
fn a_small_write_goes_in_whole_or_not_at_all() {
    run(async || {
        let root = User::root();
        let [output, input] = root.pipe(O_NONBLOCK);
        assert_eq!(root.read(&output, 1).await, Err(EAGAIN));
        root.write(&input, &pattern(CAPACITY - 10)).await.unwrap();
        assert_eq!(input.ops.poll(), Events::empty());
        assert_eq!(root.write(&input, &[1; 11]).await, Err(EAGAIN));
        assert_eq!(root.write(&input, &[1; 10]).await, Ok(10));
        root.read(&output, PAGE_SIZE).await.unwrap();
        assert_eq!(input.ops.poll(), Events::WRITABLE);
        assert_eq!(root.write(&input, &pattern(CAPACITY)).await, Ok(PAGE_SIZE));
    });
}

#[test]
fn small_writes_of_several_tasks_do_not_mix() {
    const RECORD: usize = 3000;
    run(async || {
        let root = User::root();
        let [output, input] = root.pipe(0);
        for id in 1..=3 {
            let (user, input) = (root.user(id.into()), input.clone());
            spawn(async move {
                for _ in 0..20 {
                    user.write(&input, &[id; RECORD]).await.unwrap();
                }
            });
        }
        drop(input);
        let all = read_to_end(&root, &output, 1234).await;
        assert_eq!(all.len(), 60 * RECORD);
        assert!(all.chunks(RECORD).all(|it| *it == [it[0]; RECORD]));
    });
}

#[test]
fn a_writer_with_no_reader_gets_sigpipe_and_the_pages_are_freed() {
    run(async || {
        let (root, before) = (User::root(), buffer_pages().get());
        let [output, input] = root.pipe(0);
        let (user, end) = (root.clone(), input.clone());
        let writer = spawn(async move { user.write(&end, &pattern(CAPACITY + 1)).await });
        assert!(writer.is_blocked().await);
        drop(output);
        assert_eq!(writer.join().await, Ok(CAPACITY));
        assert_eq!(root.write(&input, b"x").await, Err(EPIPE));
        assert_eq!(root.raised.take(), [Signal::PIPE; 2]);
        assert_eq!(input.ops.poll(), Events::ERROR);
        assert_eq!(buffer_pages().get(), before + 16);
        drop(input);
        assert_eq!(buffer_pages().get(), before);
    });
}

#[test]
fn a_signal_cuts_a_wait_short_but_loses_no_bytes() {
    run(async || {
        let root = User::root();
        let [output, input] = root.pipe(0);
        root.attention.set(Attention::Signal);
        assert_eq!(root.read(&output, 1).await, Err(RESTART));
        let written = root.write(&input, &pattern(2 * CAPACITY)).await;
        assert_eq!((written, output.readable()), (Ok(CAPACITY), Some(CAPACITY)));
    });
}

#[test]
fn the_capacity_is_a_power_of_two_that_holds_what_is_there() {
    run(async || {
        let root = User::root();
        let [_output, input] = root.pipe(O_NONBLOCK);
        let pipe = &input.ops_as::<End>().unwrap().pipe;
        pipe.set_capacity(3 * PAGE_SIZE).unwrap();
        let written = root.write(&input, &pattern(CAPACITY)).await;
        assert_eq!(written, Ok(4 * PAGE_SIZE));
        assert_eq!(pipe.set_capacity(PAGE_SIZE), Err(EBUSY));
        assert_eq!(pipe.set_capacity(2 << 20), Err(EPERM));
    });
}

#[test]
fn opening_a_fifo_waits_for_the_other_side() {
    run(async || {
        let root = User::root();
        root.make("fifo", FileType::Fifo, 0o666).await.unwrap();
        let unheard = root.open("fifo", O_WRONLY | O_NONBLOCK).await;
        assert_eq!(unheard.err(), Some(ENXIO));
        let user = root.user(1);
        let reader = spawn(async move { user.open("fifo", O_RDONLY).await.unwrap() });
        assert!(reader.is_blocked().await);
        let input = root.open("fifo", O_WRONLY).await.unwrap();
        root.write(&input, b"brief").await.unwrap();
        drop(input);
        assert_eq!(read_to_end(&root, &*reader.join().await, 9).await, b"brief");
    });
}
