//! Following paths through links and mounts, and the name cache.

use linux_raw_sys::general::{O_CREAT, O_EXCL, O_NOFOLLOW, O_RDWR};

use super::caller::User;
use super::{run, spawn};
use crate::prelude::*;
use crate::vfs::{self, Caller, FileType, MountFlags, RenameMode};

/// Asserts where each path leads, or how it fails.
async fn expect(user: &User, cases: &[(&str, Result<&str>)]) {
    for (path, expected) in cases {
        let found = user.real_path(path).await;
        assert_eq!(found, expected.map(String::from), "{path}");
    }
}

#[test]
fn dots_and_slashes() {
    run(async || {
        let root = User::root();
        root.populate("a/ a/b/ a/file").await;
        root.fs().workdir.replace(root.at("a").await);
        let cases = [
            ("b", Ok("/a/b")),
            ("//a/./b//", Ok("/a/b")),
            ("b/../../../..", Ok("/")),
            ("", Err(ENOENT)),
            ("missing/..", Err(ENOENT)),
            ("file/", Err(ENOTDIR)),
            ("file/..", Err(ENOTDIR)),
            (&"x".repeat(255), Err(ENOENT)),
            (&"x".repeat(256), Err(ENAMETOOLONG)),
        ];
        expect(&root, &cases).await;
    });
}

#[test]
fn a_trailing_slash_names_only_a_folder() {
    run(async || {
        let root = User::root();
        root.populate("folder/ file link->folder").await;
        assert_eq!(root.create("new/", 0).await, Err(ENOENT));
        assert_eq!(root.open("new/", O_CREAT).await.err(), Some(EISDIR));
        assert_eq!(root.unlink("file/").await, Err(ENOTDIR));
        assert_eq!(root.rmdir("link/").await, Err(ENOTDIR));
        assert_eq!(root.rename("file", "new/").await, Err(ENOTDIR));
        assert_eq!(root.rename("folder/", "new/").await, Ok(()));
    });
}

#[test]
fn a_link_is_followed_from_its_own_folder() {
    run(async || {
        let root = User::root();
        root.populate("a/ a/b/ a/b/file a/near->b/file a/far->/a/b deep->a/far lost->none")
            .await;
        let cases = [
            ("a/near", Ok("/a/b/file")),
            ("deep/file", Ok("/a/b/file")),
            ("deep/..", Ok("/a")),
            ("a/near/", Err(ENOTDIR)),
            ("lost", Err(ENOENT)),
        ];
        expect(&root, &cases).await;
        for (path, file_type) in [("deep", FileType::Symlink), ("deep/", FileType::Directory)] {
            let found = vfs::resolve(&*root, root.fs().root(), path.as_bytes(), false).await;
            assert_eq!(found.unwrap().file_type(), file_type);
        }
        assert_eq!(root.open("a/near", O_NOFOLLOW).await.err(), Some(ELOOP));
    });
}

#[test]
fn a_path_leads_through_forty_links_and_no_more() {
    run(async || {
        let root = User::root();
        root.populate("0 ping->pong pong->ping").await;
        for link in 1..=41 {
            root.populate(&format!("{link}->{}", link - 1)).await;
        }
        let cases = [("40", Ok("/0")), ("41", Err(ELOOP)), ("ping", Err(ELOOP))];
        expect(&root, &cases).await;
        assert_eq!(root.open("ping", O_CREAT).await.err(), Some(ELOOP));
    });
}

#[test]
fn creating_through_a_dangling_link_makes_its_target() {
    run(async || {
        let root = User::root();
        root.populate("a/ a/link->target").await;
        let exclusive = root.open("a/link", O_CREAT | O_EXCL).await;
        assert_eq!(exclusive.err(), Some(EEXIST));
        let file = root.open("a/link", O_CREAT).await.unwrap();
        assert_eq!(root.text(&file.path), "/a/target");
    });
}

#[test]
fn a_mount_hides_what_it_covers_until_it_goes() {
    run(async || {
        let root = User::root();
        root.populate("a/ a/m/ a/m/under").await;
        for name in ["a/m/first", "a/m/second"] {
            root.mount("a/m", "", MountFlags::empty()).await.unwrap();
            root.populate(name).await;
        }
        let cases = [
            ("a/m/second", Ok("/a/m/second")),
            ("a/m/first", Err(ENOENT)),
            ("a/m/under", Err(ENOENT)),
            ("a/m/..", Ok("/a")),
        ];
        expect(&root, &cases).await;
        assert_eq!(root.rmdir("a/m").await, Err(EBUSY));
        assert_eq!(root.rename("a/m/second", "out").await, Err(EXDEV));
        assert_eq!(root.link("a/m/second", "out").await, Err(EXDEV));

        let held = root.at("a/m/second").await;
        assert_eq!(root.unmount("a/m", false).await, Err(EBUSY));
        assert_eq!(root.unmount("a/m", true).await, Ok(()));
        expect(&root, &[("a/m/first", Ok("/a/m/first"))]).await;
        assert_eq!(held.metadata().links, 1);
        assert_eq!(root.unmount("a/m", false).await, Ok(()));
        expect(&root, &[("a/m/under", Ok("/a/m/under"))]).await;
        assert_eq!(root.unmount("a/m", false).await, Err(EINVAL));
    });
}

#[test]
fn a_bind_mount_shows_the_same_files_and_mounts_only_if_recursive() {
    run(async || {
        let root = User::root();
        root.populate("a/ a/from/ a/from/m/ plain/ whole/").await;
        let flags = MountFlags::empty();
        root.mount("a/from/m", "", flags).await.unwrap();
        root.bind("a/from", "plain", false).await.unwrap();
        root.bind("a/from", "whole", true).await.unwrap();
        root.populate("a/from/m/inner plain/file").await;
        let cases = [
            ("a/from/file", Ok("/a/from/file")),
            ("plain/..", Ok("/")),
            ("plain/m/inner", Err(ENOENT)),
            ("whole/m/inner", Ok("/whole/m/inner")),
        ];
        expect(&root, &cases).await;
    });
}

#[test]
fn a_folder_that_is_moved_out_of_a_bind_mount_leads_nowhere() {
    run(async || {
        let root = User::root();
        root.populate("from/ from/sub/ to/ secret").await;
        root.bind("from", "to", false).await.unwrap();
        root.fs().workdir.replace(root.at("to/sub").await);
        root.rename("/from/sub", "/sub").await.unwrap();
        expect(&root, &[("../secret", Err(ENOENT))]).await;
    });
}

#[test]
fn no_path_leads_out_of_a_changed_root() {
    run(async || {
        let root = User::root();
        root.populate("secret jail/ jail/a/ jail/up->../.. jail/absolute->/a")
            .await;
        root.fs().root.replace(root.at("jail").await);
        let cases = [
            ("/../secret", Err(ENOENT)),
            ("/up/secret", Err(ENOENT)),
            ("/up/a", Ok("/a")),
            ("/absolute", Ok("/a")),
        ];
        expect(&root, &cases).await;
    });
}

#[test]
fn names_in_use_follow_a_rename() {
    run(async || {
        let root = User::root();
        root.populate("a/ a/b/ a/b/file c/ other").await;
        let (file, other) = (root.at("a/b/file").await, root.at("other").await);
        assert_eq!(root.rename("a", "a/b/below").await, Err(EINVAL));
        root.rename("a/b", "c/d").await.unwrap();
        assert_eq!(root.text(&file), "/c/d/file");
        expect(&root, &[("a/b", Err(ENOENT)), ("c/d/..", Ok("/c"))]).await;

        let rename = async |mode| root.rename_as("other", "c/d/file", mode).await;
        assert_eq!(rename(RenameMode::NoReplace).await, Err(EEXIST));
        rename(RenameMode::Exchange).await.unwrap();
        assert!(root.at("other").await == file && root.at("c/d/file").await == other);
        rename(RenameMode::Replace).await.unwrap();
        assert!(root.at("c/d/file").await == file);
        assert!(other.dentry.is_deleted() && !file.dentry.is_deleted());
    });
}

#[test]
fn an_open_file_outlives_its_name() {
    run(async || {
        let root = User::root();
        let old = root.open("file", O_CREAT | O_RDWR).await.unwrap();
        root.write(&old, b"old").await.unwrap();
        root.unlink("file").await.unwrap();
        expect(&root, &[("file", Err(ENOENT))]).await;
        let new = root.open("file", O_CREAT | O_RDWR).await.unwrap();
        old.position.set(0);
        assert_eq!(root.read(&old, 9).await.unwrap(), b"old");
        assert_eq!(root.read(&new, 9).await.unwrap(), b"");
        drop(old);
        assert!(root.at("file").await == new.path);
    });
}

#[test]
fn nothing_can_be_made_in_a_removed_folder() {
    run(async || {
        let root = User::root();
        root.populate("a/ a/file").await;
        root.fs().workdir.replace(root.at("a").await);
        assert_eq!(root.rmdir("/a").await, Err(ENOTEMPTY));
        root.unlink("file").await.unwrap();
        root.rmdir("/a").await.unwrap();
        assert_eq!(root.create("file", 0).await, Err(ENOENT));
    });
}

#[test]
fn of_tasks_that_race_to_make_a_name_one_wins() {
    run(async || {
        let root = User::root();
        root.populate("a/ a/b/").await;
        let racers = [1, 2, 3].map(|id| {
            let user = root.user(id);
            spawn(async move { user.open("a/b/lock", O_CREAT | O_EXCL).await.err() })
        });
        let mut failures = Vec::new();
        for racer in racers {
            failures.extend(racer.join().await);
        }
        assert_eq!(failures, [EEXIST; 2]);
    });
}
