//! `/proc/sys`. Only a value that the kernel would heed can be written.

use super::{Item, Subject};
use crate::memory::{self, cache};
use crate::prelude::*;
use crate::process::{LONGEST_NAME, MOST_FILES, MOST_TASKS, RELEASE, VERSION};
use crate::sched;
use crate::vfs::Caller;

macro_rules! value {
    ($value:expr) => {
        Item::Text(|_| format!("{}\n", $value))
    };
}

pub(super) const ALL: Item = Item::Folder(
    &[("fs", FS), ("kernel", KERNEL), ("net", NET), ("vm", VM)],
    None,
);

const FS: Item = Item::Folder(
    &[
        (
            "inotify",
            Item::Folder(
                &[(
                    "max_queued_events",
                    value!(crate::events::inotify::MOST_EVENTS),
                )],
                None,
            ),
        ),
        ("nr_open", value!(MOST_FILES)),
        ("pipe-max-size", value!(1 << 20)),
        ("protected_hardlinks", value!(0)),
        ("protected_symlinks", value!(0)),
    ],
    None,
);

const KERNEL: Item = Item::Folder(
    &[
        ("cap_last_cap", value!(linux::CAP_LAST_CAP)),
        ("domainname", Item::Setting(name::<1>, set_name::<1>)),
        ("hostname", Item::Setting(name::<0>, set_name::<0>)),
        ("msgmax", super::ipc::MSGMAX),
        ("msgmnb", super::ipc::MSGMNB),
        ("msgmni", super::ipc::MSGMNI),
        ("ngroups_max", value!(linux::NGROUPS_MAX)),
        ("osrelease", value!(RELEASE)),
        ("ostype", value!("Linux")),
        ("pid_max", value!(Pid::LAST.0)),
        ("random", RANDOM),
        ("randomize_va_space", value!(0)),
        ("sem", super::ipc::SEM),
        ("shmall", super::ipc::SHMALL),
        ("shmmax", super::ipc::SHMMAX),
        ("shmmni", super::ipc::SHMMNI),
        ("tainted", value!(0)),
        ("threads-max", value!(MOST_TASKS)),
        ("version", value!(VERSION)),
    ],
    None,
);

const RANDOM: Item = Item::Folder(
    &[
        (
            "boot_id",
            Item::Text(|it| it.system.state.boot_id.get_or_init(|| uuid(it)).clone()),
        ),
        ("entropy_avail", value!(256)),
        ("uuid", Item::Text(uuid)),
    ],
    None,
);

const NET: Item = Item::Folder(
    &[(
        "core",
        Item::Folder(
            &[("somaxconn", value!(crate::socket::LONGEST_BACKLOG))],
            None,
        ),
    )],
    None,
);

const VM: Item = Item::Folder(
    &[
        ("drop_caches", Item::Setting(|_| "0\n".into(), drop_caches)),
        ("max_map_count", value!(memory::MOST_AREAS)),
        ("mmap_min_addr", value!(memory::LOWEST_PAGE.address())),
        ("overcommit_memory", value!(0)),
    ],
    None,
);

fn name<const WHICH: usize>(subject: Subject) -> String {
    format!(
        "{}\n",
        String::from_utf8_lossy(&subject.system.names()[WHICH])
    )
}

fn set_name<const WHICH: usize>(subject: Subject, _: &dyn Caller, line: &[u8]) -> Result {
    let name = line
        .iter()
        .take_while(|&&byte| byte != b'\n')
        .take(LONGEST_NAME);
    subject.system.state.names[WHICH].replace(Some(name.copied().collect()));
    Ok(())
}

/// A random one, of version 4.
fn uuid(subject: Subject) -> String {
    let mut number = 0_u128;
    subject.system.random.fill(number.as_mut_bytes());
    let mut text = format!(
        "{:032x}\n",
        number & !(0xf << 76 | 3 << 62) | 4 << 76 | 2 << 62
    );
    [20, 16, 12, 8]
        .into_iter()
        .for_each(|at| text.insert(at, '-'));
    text
}

/// Protected pages stay.
fn drop_caches(_: Subject, _: &dyn Caller, line: &[u8]) -> Result {
    ensure((1..=3).contains(&super::parse::<u8>(line)?), EINVAL)?;
    sched::defer(Box::pin(async {
        cache::evict_all_unheld().await;
        Ok(())
    }));
    Ok(())
}
