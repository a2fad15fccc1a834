//! Who may do what with a file.

use linux_raw_sys::general::*;

use super::caller::{User, credentials};
use super::run;
use crate::prelude::*;
use crate::vfs::{Caller, FileType, MountFlags};

/// A user with one capability.
fn capable(root: &User, capability: u32) -> Rc<User> {
    let mut who = credentials(9, &[]);
    who.capabilities.effective = 1 << capability;
    root.with(who)
}

/// The mode, the owner and the group.
async fn stat(user: &User, path: &str) -> (u32, u32, u32) {
    let file = user.at(path).await.metadata();
    (file.permissions, file.uid.0, file.gid.0)
}

#[test]
fn only_the_first_class_that_fits_counts() {
    run(async || {
        let root = User::root();
        let (owner, other) = (root.user(1), root.user(3));
        let member = root.with(credentials(2, &[7, 5, 1]));
        owner.create("file", 0o046).await.unwrap();
        assert_eq!(owner.rights("file").await, [false, false]);
        assert_eq!(member.rights("file").await, [true, false]);
        assert_eq!(other.rights("file").await, [true, true]);
        let truncated = member.open("file", O_RDONLY | O_TRUNC).await;
        assert_eq!(truncated.err(), Some(EACCES));
    });
}

#[test]
fn a_path_takes_the_right_to_search_and_a_name_the_right_to_write() {
    run(async || {
        let root = User::root();
        let user = root.user(1);
        root.populate("a/ a/file link->a/file").await;
        root.chmod("a", 0o776).await.unwrap();
        for path in ["a/file", "a/missing", "a/..", "link"] {
            assert_eq!(user.find(path).await.err(), Some(EACCES), "{path}");
        }
        root.chmod("a", 0o771).await.unwrap();
        assert_eq!(user.rights("a/file").await, [true, true]);
        assert_eq!(user.open("a", O_RDONLY).await.err(), Some(EACCES));
        assert_eq!(user.create("a/new", 0).await, Err(EACCES));
        assert_eq!(user.create("a/file", 0).await, Err(EEXIST));
        assert_eq!(user.unlink("a/file").await, Err(EACCES));
        assert_eq!(user.rename("link", "a/new").await, Err(EACCES));
    });
}

#[test]
fn each_capability_lifts_only_its_own_check() {
    run(async || {
        let root = User::root();
        root.mkdir("a", 0).await.unwrap();
        root.create("a/file", 0).await.unwrap();
        for (capability, rights) in [
            (CAP_DAC_OVERRIDE, [true, true]),
            (CAP_DAC_READ_SEARCH, [true, false]),
            (CAP_FOWNER, [false, false]),
        ] {
            let user = capable(&root, capability);
            assert_eq!(user.rights("a/file").await, rights);
            assert_eq!(user.chmod("a", 0).await.is_ok(), capability == CAP_FOWNER);
            assert_eq!(user.chown("a", Some(9), None).await, Err(EPERM));
        }
        let device = async |user: Rc<User>| user.make("null", FileType::CharacterDevice, 0).await;
        assert_eq!(device(root.user(1)).await, Err(EPERM));
        assert_eq!(device(capable(&root, CAP_MKNOD)).await, Ok(()));
    });
}

#[test]
fn root_executes_only_what_someone_may() {
    run(async || {
        let root = User::root();
        root.create("file", 0o666).await.unwrap();
        let (file, who) = (root.at("file").await, root.credentials());
        assert_eq!(file.check_access(&who, X_OK), Err(EACCES));
        root.chmod("file", 0o001).await.unwrap();
        assert_eq!(file.check_access(&who, X_OK), Ok(()));
    });
}

#[test]
fn in_a_sticky_folder_only_owners_remove_names() {
    run(async || {
        let root = User::root();
        let [keeper, owner, other] = [1, 2, 3].map(|id| root.user(id));
        keeper.mkdir("tmp", 0o1777).await.unwrap();
        owner.populate("tmp/a tmp/b tmp/c").await;
        other.populate("tmp/own").await;
        assert_eq!(other.unlink("tmp/a").await, Err(EPERM));
        assert_eq!(other.rename("tmp/a", "tmp/new").await, Err(EPERM));
        assert_eq!(other.rename("tmp/own", "tmp/a").await, Err(EPERM));
        assert_eq!(owner.unlink("tmp/a").await, Ok(()));
        assert_eq!(keeper.unlink("tmp/b").await, Ok(()));
        assert_eq!(root.unlink("tmp/c").await, Ok(()));
    });
}

#[test]
fn a_folder_moves_to_another_parent_only_if_it_can_be_written() {
    run(async || {
        let root = User::root();
        root.populate("elsewhere/").await;
        root.mkdir("a", 0o755).await.unwrap();
        assert_eq!(root.user(1).rename("a", "elsewhere/a").await, Err(EACCES));
        assert_eq!(root.user(1).rename("a", "b").await, Ok(()));
    });
}

#[test]
fn a_set_group_id_folder_hands_its_group_down() {
    run(async || {
        let root = User::root();
        root.mkdir("a", 0o2777).await.unwrap();
        root.chown("a", None, Some(7)).await.unwrap();
        let (member, other) = (root.with(credentials(1, &[7])), root.user(2));
        other.fs().umask.set(0o027);
        other.mkdir("a/sub", 0o777).await.unwrap();
        other.create("a/other", 0o2777).await.unwrap();
        member.create("a/member", 0o2755).await.unwrap();
        member.create("outside", 0o644).await.unwrap();
        assert_eq!(stat(&root, "a/sub").await, (0o2750, 2, 7));
        assert_eq!(stat(&root, "a/other").await, (0o750, 2, 7));
        assert_eq!(stat(&root, "a/member").await, (0o2755, 1, 7));
        assert_eq!(stat(&root, "outside").await, (0o644, 1, 1));
    });
}

#[test]
fn an_owner_changes_the_mode_and_chooses_among_its_own_groups() {
    run(async || {
        let root = User::root();
        let [owner, other] = [1, 2].map(|id| root.with(credentials(id, &[7])));
        owner.create("file", 0o666).await.unwrap();
        assert_eq!(other.chmod("file", 0o777).await, Err(EPERM));
        assert_eq!(other.chown("file", None, Some(7)).await, Err(EPERM));
        assert_eq!(owner.chown("file", Some(2), None).await, Err(EPERM));
        assert_eq!(owner.chown("file", None, Some(8)).await, Err(EPERM));
        assert_eq!(owner.chown("file", Some(1), Some(7)).await, Ok(()));
        owner.chmod("file", 0o2755).await.unwrap();
        assert_eq!(stat(&root, "file").await, (0o2755, 1, 7));
        root.chown("file", None, Some(8)).await.unwrap();
        owner.chmod("file", 0o2750).await.unwrap();
        assert_eq!(stat(&root, "file").await, (0o750, 1, 8));
    });
}

#[test]
fn a_program_that_changes_stops_running_as_its_owner() {
    run(async || {
        let root = User::root();
        for (writer, mode) in [(root.clone(), 0o6777), (root.user(1), 0o777)] {
            root.create("file", 0o6777).await.unwrap();
            let file = writer.open("file", O_WRONLY).await.unwrap();
            writer.write(&file, b"x").await.unwrap();
            assert_eq!(stat(&root, "file").await, (mode, 0, 0));
            root.chown("file", Some(1), None).await.unwrap();
            assert_eq!(stat(&root, "file").await, (0o777, 1, 0));
            root.unlink("file").await.unwrap();
        }
    });
}

#[test]
fn a_read_only_mount_binds_even_root() {
    run(async || {
        let root = User::root();
        root.populate("a/ a/file a/sub/ view/").await;
        root.bind("a", "view", false).await.unwrap();
        let (view, vfs) = (root.at("view").await, root.fs().vfs);
        let seal = async || vfs.remount(&view, MountFlags::READ_ONLY, None).await;
        let writer = root.open("view/file", O_WRONLY).await.unwrap();
        assert_eq!(seal().await, Err(EBUSY));
        drop(writer);
        assert_eq!(seal().await, Ok(()));
        let changes = [
            root.open("view/file", O_WRONLY).await.map(drop),
            root.create("view/new", 0).await,
            root.unlink("view/file").await,
            root.rmdir("view/sub").await,
            root.rename("view/file", "view/new").await,
            root.link("view/file", "view/new").await,
            root.chmod("view/file", 0).await,
            root.chown("view/file", Some(1), None).await,
        ];
        assert_eq!(changes, [Err(EROFS); 8]);
        assert!(root.open("view/file", O_RDONLY).await.is_ok());
        assert_eq!(root.rights("a/file").await, [true, true]);
    });
}

#[test]
fn a_mount_can_forbid_programs_and_devices() {
    run(async || {
        let (root, flags) = (
            User::root(),
            MountFlags::NO_EXECUTE | MountFlags::NO_DEVICES,
        );
        root.populate("m/").await;
        root.mount("m", "", flags).await.unwrap();
        root.create("m/program", 0o777).await.unwrap();
        let device = FileType::CharacterDevice;
        root.make("m/device", device, 0o666).await.unwrap();
        let program = root.at("m/program").await;
        assert_eq!(program.check_access(&root.credentials(), X_OK), Err(EACCES));
        assert_eq!(root.rights("m/device").await, [false, false]);
    });
}
