//! `--copy-out` keeps what the guest made, and writes nowhere but where it was told to.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use redline_tests::Guest;

use crate::failures::assert_explains;

fn copying(guest: Guest, from: &str, to: &Path) -> Guest {
    guest.option("--copy-out", format!("{from}:{}", to.display()))
}

#[test]
fn modes_times_links_and_holes_are_kept() {
    let guest = Guest::with_busybox().option("--workdir", "/root");
    let [out, single, folder] = ["out", "single", ""].map(|name| guest.scratch(name));
    let guest = copying(copying(guest, "tree", &out), "/alias", &single);
    let guest = copying(guest, "tree/deep/text", &folder);
    let script =
        "mkdir -p tree/deep; cd tree; echo text > deep/text; ln -s /root/tree/deep/text /alias
        ln -s deep/text link; echo end | dd of=sparse bs=1M seek=5000 2> /dev/null
        echo tool > tool; chmod 6751 tool; chmod 750 deep; touch -d @1000000 tool deep; exit 3";
    assert_eq!(guest.shell(script).expect(3).stderr, "");

    for path in [out.join("link"), single, folder.join("text")] {
        assert_eq!(fs::read_to_string(path).unwrap(), "text\n");
    }
    assert_eq!(
        fs::read_link(out.join("link")).unwrap(),
        Path::new("deep/text")
    );
    let [tool, deep, sparse] =
        ["tool", "deep", "sparse"].map(|n| fs::metadata(out.join(n)).unwrap());
    assert_eq!((tool.mode(), tool.mtime()), (0o100_751, 1_000_000));
    assert_eq!((deep.mode(), deep.mtime()), (0o040_750, 1_000_000));
    assert!(sparse.len() == (5000 << 20) + 4 && sparse.blocks() < 10_000);
}

#[test]
fn no_link_on_either_side_leads_out_of_the_destination() {
    let guest = Guest::with_busybox();
    let [out, outside] = ["out", "outside"].map(|name| guest.scratch(name));
    let precious = outside.join("precious");
    fs::create_dir(&out).and(fs::create_dir(&outside)).unwrap();
    fs::write(&precious, "precious").unwrap();
    symlink(&precious, out.join("soft")).unwrap();
    fs::hard_link(&precious, out.join("hard")).unwrap();

    // The first copy plants a link where the second has a folder.
    let guest = copying(copying(guest, "/first", &out), "/second", &out);
    let script = format!(
        "mkdir -p /first /second/trap; ln -s {} /first/trap; cd /second
        for name in soft hard trap/precious trap/new '..\\x' ' ..' '-\n'; do echo x > \"./$name\"; done",
        outside.display()
    );
    assert_explains(
        guest.shell(&script),
        125,
        &["/second/trap", "link", "move that away"],
    );
    assert_eq!(fs::read_to_string(precious).unwrap(), "precious");
    assert_eq!(fs::read_dir(outside).unwrap().count(), 1);
    for name in ["soft", "hard", "..\\x", " ..", "-\n"] {
        assert_eq!(fs::read_to_string(out.join(name)).unwrap(), "x\n");
    }
}

#[test]
fn the_image_is_never_replaced() {
    let guest = Guest::with_busybox().option("--disk-size", "32M");
    let (folder, image) = (guest.scratch(""), guest.scratch("image"));
    let guest = copying(guest.option("--disk", &image), "/root", &folder);
    assert_explains(guest.shell("echo x > /root/image"), 125, &["disk image"]);
    assert_eq!(fs::metadata(image).unwrap().len(), 32 << 20);
}

#[test]
fn a_bad_destination_is_refused_before_boot_and_a_missing_source_after() {
    let scratch = Guest::default();
    let echo = |guest: Guest| guest.shell("echo booted");
    let lost = copying(
        Guest::with_busybox(),
        "/root",
        &scratch.scratch("missing/out"),
    );
    assert_explains(echo(lost), 125, &["missing/out", "No such file", "folder"]);
    let malformed = Guest::with_busybox().option("--copy-out", "/root");
    assert_explains(echo(malformed), 125, &["GUEST:HOST"]);

    let [kept, copied] = ["kept", "copied"].map(|name| scratch.scratch(name));
    fs::write(&kept, "kept").unwrap();
    let guest = copying(
        copying(Guest::with_busybox(), "/missing", &kept),
        "/etc/group",
        &copied,
    );
    assert_explains(guest.shell("true"), 125, &["/missing", "no such file"]);
    assert_eq!(fs::read_to_string(kept).unwrap(), "kept");
    assert!(copied.is_file());
}
