//! The bounds of a tmpfs. Each file takes a page of them besides its data.

use linux_raw_sys::general::{O_CREAT, O_RDWR};

use super::caller::{SHARED_PAGES, User};
use super::{pattern, run, settle};
use crate::prelude::*;
use crate::vfs::{Allocation, Caller, File, MountFlags};

/// Mounts a tmpfs at `folder`, and opens a new file there.
async fn file_in(root: &User, folder: &str, options: &str) -> Rc<File> {
    root.mkdir(folder, 0o777).await.unwrap();
    let mounted = root.mount(folder, options, MountFlags::empty());
    mounted.await.unwrap();
    let path = format!("{folder}/file");
    root.open(&path, O_CREAT | O_RDWR).await.unwrap()
}

async fn free_pages(root: &User, folder: &str) -> u64 {
    settle().await;
    let mount = root.at(folder).await.mount;
    mount.superblock().fs.usage().await.unwrap().free_blocks
}

#[test]
fn a_full_tmpfs_takes_a_short_write_and_then_nothing() {
    run(async || {
        let root = User::root();
        let file = file_in(&root, "m", "size=32k").await;
        let written = root.write(&file, &pattern(10 * PAGE_SIZE)).await;
        assert_eq!((written, file.end()), (Ok(7 * PAGE_SIZE), 7 * PAGE));
        assert_eq!(root.write(&file, b"x").await, Err(ENOSPC));
        assert_eq!(root.create("m/empty", 0).await, Err(ENOSPC));
        file.position.set(0);
        assert_eq!(root.write(&file, b"over").await, Ok(4));
        assert_eq!(file.end(), 7 * PAGE);
    });
}

#[test]
fn room_comes_back_by_punching_truncating_and_the_last_close() {
    run(async || {
        let root = User::root();
        let file = file_in(&root, "m", "size=32k").await;
        root.write(&file, &pattern(7 * PAGE_SIZE)).await.unwrap();
        let punched = file.allocate(&*root, Allocation::Punch, 1..3 * PAGE);
        punched.await.unwrap();
        assert_eq!(free_pages(&root, "m").await, 2);
        file.path.truncate(&*root, 4 * PAGE + 1).await.unwrap();
        root.unlink("m/file").await.unwrap();
        assert_eq!(free_pages(&root, "m").await, 4);
        drop(file);
        assert_eq!(free_pages(&root, "m").await, 8);
    });
}

#[test]
fn a_hole_reads_as_zeros_and_takes_no_room() {
    run(async || {
        let root = User::root();
        let file = file_in(&root, "m", "size=32k").await;
        root.write(&file, b"abc").await.unwrap();
        for size in [1, 1 << 30] {
            file.path.truncate(&*root, size).await.unwrap();
        }
        file.position.set(1);
        let hole = root.read(&file, 10 * PAGE_SIZE).await.unwrap();
        assert!(hole == [0; 10 * PAGE_SIZE]);
        assert_eq!(free_pages(&root, "m").await, 6);
    });
}

#[test]
fn an_allocation_that_does_not_fit_takes_nothing() {
    run(async || {
        let root = User::root();
        let file = file_in(&root, "m", "size=32k").await;
        let filled = file.allocate(&*root, Allocation::Fill, 0..8 * PAGE).await;
        assert_eq!((filled, file.end()), (Err(ENOSPC), 0));
        assert_eq!(free_pages(&root, "m").await, 7);
    });
}

#[test]
fn all_mounts_share_one_bound() {
    run(async || {
        let root = User::root();
        let first = file_in(&root, "a", "size=1g").await;
        let second = file_in(&root, "b", "").await;
        let bytes = pattern(40 * PAGE_SIZE);
        assert_eq!(root.write(&first, &bytes).await, Ok(bytes.len()));
        let left = (SHARED_PAGES - 42) * PAGE_SIZE;
        assert_eq!(root.write(&second, &bytes).await, Ok(left));
        drop(first);
        root.unmount("a", false).await.unwrap();
        assert_eq!(free_pages(&root, "b").await, 41);
    });
}

#[test]
fn a_remount_changes_the_size_but_not_below_what_is_used() {
    run(async || {
        let root = User::root();
        let file = file_in(&root, "m", "size=32k").await;
        root.write(&file, &pattern(3 * PAGE_SIZE)).await.unwrap();
        let (top, vfs) = (root.at("m").await, root.fs().vfs);
        let resize = async |size| vfs.remount(&top, MountFlags::empty(), Some(size)).await;
        assert_eq!(resize("size=12k").await, Err(EINVAL));
        assert_eq!(resize("size=many").await, Err(EINVAL));
        assert_eq!(resize("size=20k").await, Ok(()));
        assert_eq!(free_pages(&root, "m").await, 1);
    });
}
