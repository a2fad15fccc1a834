//! `epoll`, with pipes to watch.

use linux_raw_sys::general::{EPOLLET, EPOLLHUP, EPOLLIN, EPOLLONESHOT, EPOLLOUT, O_CREAT};

use super::caller::User;
use super::{run, spawn};
use crate::events::epoll::{Epoll, Event, NestedWatches};
use crate::prelude::*;
use crate::sched::Sleep;
use crate::vfs::{Access, Events, Fd, File, FileOps, FileType, Path};

/// Its data is the descriptor.
fn event(fd: i32, events: u32) -> Event {
    zerocopy::transmute!([events, fd as u32, 0])
}

fn watch(epoll: &Rc<Epoll>, fd: i32, file: &Rc<File>, events: u32) -> Result {
    epoll.add(&NestedWatches::default(), Fd(fd), file, event(fd, events))
}

/// The descriptor and the events of up to so many that are ready.
fn collect(epoll: &Epoll, most: usize) -> Vec<(u32, u32)> {
    let events = epoll.collect(epoll.begin_round(), most).unwrap_or_default();
    let fields = |event: Event| -> [u32; 3] { zerocopy::transmute!(event) };
    (events.into_iter().map(fields).map(|it| (it[1], it[0]))).collect()
}

fn instance(user: &User) -> (Rc<Epoll>, Rc<File>) {
    let epoll = Rc::<Epoll>::default();
    let path = Path::anonymous(user, FileType::Anonymous, "epoll");
    (epoll.clone(), File::new(path, epoll, Access::all(), 0))
}

#[test]
fn a_level_is_told_always_an_edge_for_each_change_and_a_shot_once() {
    run(async || {
        let (root, epoll) = (User::root(), Rc::default());
        let [output, input] = root.pipe(0);
        for (fd, mode) in [(0, 0), (1, EPOLLET), (2, EPOLLONESHOT)] {
            watch(&epoll, fd, &output, EPOLLIN | mode).unwrap();
        }
        let ready = || Vec::from_iter(collect(&epoll, 9).iter().map(|it| it.0));
        assert_eq!(ready(), []);
        root.write(&input, b"a").await.unwrap();
        assert_eq!([ready(), ready()], [vec![0, 1, 2], vec![0]]);
        root.write(&input, b"b").await.unwrap();
        assert_eq!(ready(), [0, 1]);
        epoll.modify(Fd(2), &output, event(2, EPOLLIN)).unwrap();
        assert_eq!(ready(), [0, 2]);
        root.read(&output, 2).await.unwrap();
        assert_eq!(ready(), []);
    });
}

#[test]
fn ready_files_take_turns() {
    run(async || {
        let (root, epoll) = (User::root(), Rc::default());
        let [_output, input] = root.pipe(0);
        (0..3).for_each(|fd| watch(&epoll, fd, &input, EPOLLOUT).unwrap());
        let told = (0..3).flat_map(|_| collect(&epoll, 2)).map(|it| it.0);
        assert_eq!(told.collect::<Vec<_>>(), [0, 1, 2, 0, 1, 2]);
    });
}

#[test]
fn a_hang_up_is_told_unasked_and_a_watch_ends_with_its_file() {
    run(async || {
        let (root, epoll) = (User::root(), Rc::default());
        let [output, input] = root.pipe(0);
        watch(&epoll, 3, &output, 0).unwrap();
        drop(input);
        assert_eq!(collect(&epoll, 9), [(3, EPOLLHUP)]);
        drop(output);
        assert_eq!((collect(&epoll, 9), epoll.buffered()), (vec![], 0));
    });
}

#[test]
fn a_file_is_watched_once_and_only_if_it_can_wait() {
    run(async || {
        let (root, epoll) = (User::root(), Rc::default());
        let [_output, input] = root.pipe(0);
        let regular = root.open("file", O_CREAT).await.unwrap();
        assert_eq!(watch(&epoll, 3, &regular, EPOLLIN), Err(EPERM));
        assert_eq!(watch(&epoll, 4, &input, EPOLLOUT), Ok(()));
        assert_eq!(watch(&epoll, 4, &input, EPOLLOUT), Err(EEXIST));
        assert_eq!(epoll.remove(Fd(4), &input), Ok(()));
        assert_eq!(epoll.remove(Fd(4), &input), Err(ENOENT));
        assert_eq!(collect(&epoll, 9), []);
    });
}

#[test]
fn an_event_wakes_a_task_through_nested_instances() {
    run(async || {
        let root = User::root();
        let [(outer, _), (inner, file)] = [(); 2].map(|()| instance(&root));
        let [output, input] = root.pipe(0);
        watch(&inner, 3, &output, EPOLLIN).unwrap();
        watch(&outer, 4, &file, EPOLLIN).unwrap();
        let user = root.user(1);
        let waiter = spawn(async move {
            let is_ready = || outer.poll() == Events::READABLE;
            let waited = user.wait_until(outer.changed().unwrap(), is_ready).await;
            waited.map(|()| collect(&outer, 9))
        });
        assert!(waiter.is_blocked().await);
        root.write(&input, b"a").await.unwrap();
        assert_eq!(waiter.join().await, Ok(vec![(4, EPOLLIN)]));
    });
}

#[test]
fn instances_form_no_loop_and_no_long_line() {
    run(async || {
        let (root, all) = (User::root(), NestedWatches::default());
        let line = [(); 6].map(|()| instance(&root));
        let nest = |outer: usize, inner: usize| {
            (line[outer].0).add(&all, Fd(3), &line[inner].1, event(3, EPOLLIN))
        };
        assert_eq!([nest(0, 1), nest(1, 2), nest(3, 4)], [Ok(()); 3]);
        assert_eq!(nest(2, 0), Err(ELOOP));
        assert_eq!(nest(2, 3), Ok(()));
        assert_eq!([nest(4, 5), nest(5, 0)], [Err(ELOOP); 2]);
    });
}
