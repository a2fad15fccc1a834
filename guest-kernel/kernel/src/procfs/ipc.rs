//! The files that describe System V's objects and their limits.

use core::fmt::Write;

use super::{Children, Item, Subject};
use crate::ipc::{IpcPerm, Kind, Object, Registry, msg, sem, shm};
use crate::memory::make_room_for_buffer;
use crate::prelude::*;

/// `/proc/sysvipc`.
pub(super) const TABLES: Children = &[
    ("msg", Item::Survey(queues)),
    ("sem", Item::Survey(semaphores)),
    ("shm", Item::Survey(segments)),
];

// The files of `/proc/sys/kernel`.
pub(super) const MSGMAX: Item = Item::Text(|_| format!("{}\n", msg::LONGEST_MESSAGE));
pub(super) const MSGMNB: Item = Item::Text(|_| format!("{}\n", msg::DEFAULT_CAPACITY));
pub(super) const MSGMNI: Item = Item::Text(|_| format!("{}\n", msg::Queue::MOST));
pub(super) const SEM: Item = Item::Text(|_| {
    let (in_set, sets) = (sem::MOST_IN_SET, sem::Set::MOST);
    let (all, operations) = (in_set * sets, sem::MOST_OPERATIONS);
    format!("{in_set}\t{all}\t{operations}\t{sets}\n")
});
pub(super) const SHMALL: Item = Item::Text(|it| format!("{}\n", it.system.persistent.limit()));
pub(super) const SHMMAX: Item =
    Item::Text(|it| format!("{}\n", it.system.persistent.limit() * PAGE_SIZE));
pub(super) const SHMMNI: Item = Item::Text(|_| format!("{}\n", shm::Segment::MOST));

/// A line for each object: its key, id and mode, and what `rest` gives, which is told its owners.
fn table<T: Kind>(
    registry: &'static Registry<T>,
    heading: &'static str,
    rest: fn(&Object<T>, T::Status, String) -> String,
) -> Boxed<'static, String> {
    Box::pin(async move {
        let bytes = (registry.count() + 1) * heading.len();
        make_room_for_buffer(bytes).await?;
        let mut text = String::with_capacity(bytes);
        text += heading;
        let add_line = |object: &Object<T>| {
            let IpcPerm {
                key,
                mode,
                uid,
                gid,
                creator_uid,
                creator_gid,
                ..
            } = object.perm();
            let owners = format!("{uid:5} {gid:5} {creator_uid:5} {creator_gid:5}");
            let rest = rest(object, T::status(object), owners);
            _ = writeln!(text, "{key:10} {:10}  {mode:4o} {rest}", object.id);
        };
        registry.for_each(add_line).await;
        Ok(text)
    })
}

fn queues(subject: Subject) -> Boxed<'static, String> {
    const HEADING: &str = "       key      msqid perms      cbytes       qnum lspid lrpid   \
        uid   gid  cuid  cgid      stime      rtime      ctime\n";
    table(
        &subject.system.state.ipc.queues,
        HEADING,
        |_, it, owners| {
            format!(
                " {:10} {:10} {:5} {:5} {owners} {:10} {:10} {:10}",
                it.bytes,
                it.messages,
                it.last_sender,
                it.last_receiver,
                it.send_time,
                it.receive_time,
                it.change_time
            )
        },
    )
}

fn semaphores(subject: Subject) -> Boxed<'static, String> {
    const HEADING: &str =
        "       key      semid perms      nsems   uid   gid  cuid  cgid      otime      ctime\n";
    table(
        &subject.system.state.ipc.semaphores,
        HEADING,
        |_, it, owners| {
            format!(
                "{:10} {owners} {:10} {:10}",
                it.count, it.operation_time, it.change_time
            )
        },
    )
}

fn segments(subject: Subject) -> Boxed<'static, String> {
    const HEADING: &str = "       key      shmid perms                  size  cpid  lpid nattch   \
        uid   gid  cuid  cgid      atime      dtime      ctime                   rss                  swap\n";
    table(
        &subject.system.state.ipc.segments,
        HEADING,
        |segment, it, owners| {
            let [resident, swapped] = segment.memory.resident_and_swapped().map(|it| it * PAGE);
            format!(
                "{:21} {:5} {:5}  {:5} {owners} {:10} {:10} {:10} {resident:21} {swapped:21}",
                it.size,
                it.creator,
                it.last_user,
                it.attachments,
                it.attach_time,
                it.detach_time,
                it.change_time
            )
        },
    )
}
