//! Images from `mke2fs` work, and `e2fsck` accepts what a run leaves.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use redline_tests::{Fixture, Guest, compare};

use crate::e2fsprogs::{assert_clean, debugfs, tool};

fn with_image(guest: Guest) -> (Guest, PathBuf) {
    let image = guest.scratch("image");
    (guest.option("--disk", &image), image)
}

fn mke2fs(image: &Path, mebibytes: u64, arguments: &[&str]) {
    File::create(image)
        .unwrap()
        .set_len(mebibytes << 20)
        .unwrap();
    tool("mke2fs", &[&["-q", "-F"], arguments].concat(), image).expect(0);
}

#[test]
fn every_operation_agrees_with_the_host_and_leaves_any_image_clean() {
    for block_size in [None, Some("1024"), Some("4096")] {
        for group in ["writing", "names", "mappings", "random"] {
            let (guest, image) = with_image(Guest::default());
            if let Some(size) = block_size {
                mke2fs(&image, 128, &["-t", "ext3", "-b", size, "-I", "256"]);
            }
            println!("{group} on blocks of {block_size:?}");
            let _guest = compare(guest, &Fixture::default().path, "cases", &[group], 0);
            assert_clean(&image);
        }
    }
}

#[test]
fn a_folder_of_50_000_entries() {
    let (guest, image) = with_image(Guest::default());
    let _guest = compare(guest, &Fixture::default().path, "cases", &["large"], 0);
    assert_clean(&image);
}

#[test]
fn a_tree_from_mke2fs_is_read_and_changed() {
    for block_size in ["1024", "4096"] {
        let tree = Fixture::default();
        fs::create_dir_all(tree.path.join("usr/bin")).unwrap();
        std::os::unix::fs::symlink("usr/bin", tree.path.join("bin")).unwrap();
        let (guest, image) = with_image(Guest::default());
        let from = tree.path.to_str().unwrap();
        mke2fs(&image, 64, &["-t", "ext3", "-b", block_size, "-d", from]);

        let script = "cp large folder/copy && rm folder/entry\\ 1* && ls /bin/player && cat link";
        let finished = guest.run(&["/busybox", "sh", "-c", script]).expect(0);
        assert_eq!(
            finished.text(),
            "/bin/player\nfirst line\nsecond line\nthird\n"
        );
        assert_clean(&image);
        let copy = debugfs(&image, "cat /folder/copy").stdout;
        assert!(copy == fs::read(tree.path.join("large")).unwrap());
    }
}

#[test]
fn ext4_is_refused_by_its_features_and_left_alone() {
    let (guest, image) = with_image(Guest::with_busybox());
    mke2fs(&image, 32, &["-t", "ext4"]);
    let before = fs::read(&image).unwrap();
    let message = guest.shell("true").expect(125).stderr;
    assert!(
        message.contains("extent") && message.contains("flex_bg"),
        "{message}"
    );
    assert!(fs::read(&image).unwrap() == before);
}

#[test]
fn a_full_disk_stays_consistent_and_keeps_what_it_took() {
    let (guest, image) = with_image(Guest::with_busybox().option("--disk-size", "24M"));
    let script = "yes > /a & yes > /b; wait; n=0; while mkdir /d$n; do n=$((n + 1)); done
        cat /a /b | md5sum";
    let full = guest.shell(script).expect(0);
    assert!(full.stderr.contains("No space left"), "{full}");
    assert_clean(&image);
    assert_eq!(
        guest.shell("cat /a /b | md5sum; rm /a /b").expect(0).text(),
        full.text()
    );
    assert_clean(&image);
}

#[test]
fn copying_out_survives_a_folder_that_holds_itself() {
    let (guest, image) = with_image(Guest::with_busybox());
    guest
        .shell("mkdir -p /tree/inner; echo x > /tree/file")
        .expect(0);
    debugfs(&image, "link /tree /tree/inner/again");
    let out = guest.scratch("out");
    let guest = guest.option("--copy-out", format!("/tree:{}", out.display()));
    let message = guest.shell("true").expect(125).stderr;
    assert!(
        message.contains("/tree/inner/again") && message.contains("e2fsck"),
        "{message}"
    );
    assert_eq!(fs::read(out.join("file")).unwrap(), b"x\n");
}

#[test]
fn random_damage_gives_errors_and_never_a_panic() {
    let (guest, image) = with_image(Guest::with_busybox().option("--disk-size", "24M"));
    let script = "mkdir /t; cd /t; for n in $(seq 40); do mkdir $n; seq 20000 > $n/f; done";
    guest.shell(script).expect(0);
    let good = fs::read(&image).unwrap();
    for seed in 0..20 {
        let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), good.clone());
        // The group descriptors, the bitmaps and the inodes in use.
        (0..40).for_each(|_| bytes[random.usize(4096..48 << 10)] = random.u8(..));
        fs::write(&image, bytes).unwrap();
        let finished = guest.shell("head -c 200000 /t/*/f > /dev/null; rm -r /t; seq 9999 > /new");
        let blames_itself = ["panic", "report this bug"].map(|w| finished.stderr.contains(w));
        assert_eq!(blames_itself, [false; 2], "seed {seed}: {finished}");
    }
}

#[test]
fn damage_that_a_guest_meets_is_reported_until_e2fsck_has_run() {
    for damage in ["sif /data/file block[0] 1", "clri /data/file"] {
        let (guest, image) = with_image(Guest::with_busybox().option("--disk-size", "32M"));
        guest.shell("mkdir /data; echo text > /data/file").expect(0);
        debugfs(&image, damage);
        let warnings = |script, status| {
            let stderr = guest.shell(script).expect(status).stderr;
            stderr
                .matches("has errors, and using it may lose files; run e2fsck")
                .count()
        };
        assert_eq!(warnings("true", 0), 0);
        assert_eq!(warnings("cat /data/file", 1), 1, "{damage}");
        assert_eq!(warnings("true", 0), 1);
        tool("e2fsck", &["-y"], &image).expect(1);
        assert_eq!(warnings("true", 0), 0);
    }
}
