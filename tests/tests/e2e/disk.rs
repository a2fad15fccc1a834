//! Images that outlast a run, and disks that fill up or fail.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;

use redline_images::stats::Hog;
use redline_tests::{Guest, Running, program, run, wait_until};
use rustix::process::{Resource, Rlimit, Signal, setrlimit};

use crate::failures::assert_explains;

fn on_image(image: &Path) -> Guest {
    Guest::with_busybox().option("--disk", image)
}

/// A guest with a small image of its own, which its first run makes.
fn with_image() -> (Guest, std::path::PathBuf) {
    let guest = Guest::with_busybox().option("--disk-size", "32M");
    let image = guest.scratch("image");
    (guest.option("--disk", &image), image)
}

/// Runs `script`, and returns while the guest idles after it.
fn idle_after(guest: &Guest, script: &str) -> Running {
    let script = format!("{script}; echo ready; sleep 999");
    let output = guest.scratch("output");
    let mut command = guest.command(&["/bin/busybox", "sh", "-c", &script]);
    let running = Running::start(
        command
            .stdin(Stdio::null())
            .stdout(File::create(&output).unwrap()),
    );
    wait_until("the guest is ready", || {
        (fs::read(&output).unwrap() == b"ready\n").then_some(())
    });
    running
}

#[test]
fn an_image_keeps_the_users_files_and_takes_what_changed() {
    let (guest, image) = with_image();
    let (same, changed) = (guest.scratch("same"), guest.scratch("changed"));
    fs::write(&same, "same\n").unwrap();
    fs::write(&changed, "old\n").unwrap();
    let guest = guest
        .file(&same, "/data/same")
        .file(&changed, "/data/changed");
    let script = "cd /data; echo mine > mine; echo user >> /etc/passwd; echo x > /usr/bin/player
        mkdir /work; ln -s /data /link; cp /bin/busybox /bin/cat; stat -c %i same";
    let inode = guest.shell(script).expect(0).text();
    assert_eq!(fs::metadata(&image).unwrap().len(), 32 << 20);

    fs::write(&changed, "new\n").unwrap();
    let guest = guest.file(&same, "/link/more/file");
    let script =
        "cd /data; cat mine changed more/file; tail -n1 /etc/passwd; stat -c %i same; ls -A
        player --help > /dev/null";
    let expected = format!("mine\nnew\nsame\nuser\n{inode}changed\nmine\nmore\nsame\n");
    assert_eq!(guest.shell(script).expect(0).text(), expected);

    let bare = Guest::default()
        .option("--disk", &image)
        .option("--workdir", "/work");
    assert_eq!(
        bare.run(&["cat", "../link/mine"]).expect(0).text(),
        "mine\n"
    );

    let before = fs::read(&image).unwrap();
    let clash = on_image(&image).file(&same, "/a").file(&same, "/work");
    assert_explains(clash.shell("true"), 125, &["/work", "folder", "--add"]);
    assert!(fs::read(&image).unwrap() == before);

    File::create(&changed).unwrap().set_len(40 << 20).unwrap();
    assert_explains(
        guest.shell("true"),
        125,
        &["/data/changed", "full", "resize2fs"],
    );
    let finished = on_image(&image)
        .shell("cat /data/changed; ls -A /data")
        .expect(0);
    assert_eq!(finished.text(), "new\nchanged\nmine\nmore\nsame\n");
}

#[test]
fn signals_sync_first_and_the_image_is_locked_until_then() {
    let (guest, image) = with_image();
    for (signal, status) in [(Signal::INT, 130), (Signal::TERM, 143)] {
        let mut running = idle_after(&guest, &format!("echo {status} >> /unsynced"));
        assert_explains(
            on_image(&image).shell("true"),
            125,
            &["image", "in use", "copy"],
        );
        running.signal(signal);
        assert_eq!(running.status(), status);
    }
    assert_eq!(guest.shell("cat /unsynced").expect(0).text(), "130\n143\n");
}

#[test]
fn a_timeout_syncs_first() {
    let (guest, image) = with_image();
    // A slow host may need longer to get as far as the write.
    let wrote = ["1s", "5s", "25s", "80s"].into_iter().any(|timeout| {
        let guest = on_image(&image)
            .option("--disk-size", "32M")
            .option("--timeout", timeout);
        let finished = guest.shell("echo kept > /unsynced; echo ready; sleep 999");
        finished.expect(124).text() == "ready\n"
    });
    assert!(wrote);
    assert_eq!(guest.shell("cat /unsynced").expect(0).text(), "kept\n");
}

#[test]
fn unusable_images_are_refused_untouched() {
    let (guest, image) = with_image();
    guest.shell("true").expect(0);
    let good = fs::read(&image).unwrap();
    let changed =
        |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    const INCOMPATIBLE_FEATURES: usize = 1024 + 96;
    for (bytes, words) in [
        (Vec::new(), ["superblock", "e2fsck"]),
        (good[..20 << 20].to_vec(), ["shorter", "e2fsck"]),
        (changed(4096, &[0xff; 32]), ["corrupt", "e2fsck"]),
        (
            changed(INCOMPATIBLE_FEATURES, &[0x42]),
            ["extent", "mke2fs -t ext3"],
        ),
    ] {
        fs::write(&image, &bytes).unwrap();
        assert_explains(guest.shell("echo booted"), 125, &words);
        assert!(fs::read(&image).unwrap() == bytes, "{words:?}");
    }
    assert_explains(
        on_image(&guest.scratch("")).shell("true"),
        125,
        &["regular file"],
    );
}

#[test]
fn an_image_that_cannot_be_made_leaves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let small = on_image(&folder.path().join("image")).option("--disk-size", "5M");
    assert_explains(small.shell("true"), 125, &["too small", "--disk-size"]);
    let lost = on_image(&folder.path().join("missing/image"));
    assert_explains(
        lost.shell("true"),
        125,
        &["No such file", "folder that exists"],
    );
    let limited = run_with_file_limit(&on_image(&folder.path().join("image")), "true", 1 << 20);
    assert_explains(limited, 125, &["File too large", "ulimit"]);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn a_full_disk_says_so_and_recovers() {
    let (guest, _) = with_image();
    let script = "cat /dev/zero > /fill; echo $?; sync
        rm /fill; head -c 10000000 /dev/zero > /again; echo $?";
    let finished = guest.shell(script).expect(0);
    assert!(finished.stderr.contains("No space left"), "{finished}");
    assert_eq!(finished.text(), "1\n0\n");
    assert_eq!(guest.shell("wc -c < /again").expect(0).text(), "10000000\n");
}

/// The host then refuses every write beyond `limit` in any file.
fn run_with_file_limit(guest: &Guest, script: &str, limit: u64) -> redline_tests::Finished {
    let mut command = guest.command(&["/bin/busybox", "sh", "-c", script]);
    let limit = Rlimit {
        current: Some(limit),
        maximum: Some(limit),
    };
    // SAFETY: The closure makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(move || Ok(setrlimit(Resource::Fsize, limit)?)) };
    run(&mut command, b"")
}

#[test]
fn a_failing_host_disk_fails_fsync_and_the_run_and_loses_nothing_older() {
    let guest = with_image().0.option("--swap", "0");
    guest.shell("echo safe > /old").expect(0);
    let script = "dd if=/dev/zero of=/new bs=1M count=12 conv=fsync; echo $?
        echo x | dd of=/old conv=notrunc,fsync seek=5 bs=1; echo $?";
    let finished = run_with_file_limit(&guest, script, 20 << 20).expect(125);
    assert_eq!(finished.text(), "1\n1\n", "{finished}");
    for (words, count) in [("File too large", 1), ("could not sync", 1)] {
        assert_eq!(finished.stderr.matches(words).count(), count, "{finished}");
    }
    assert!(finished.stderr.contains("Input/output error"), "{finished}");
    assert_eq!(guest.shell("head -n1 /old").expect(0).text(), "safe\n");
}

#[test]
fn the_report_charges_each_process_under_every_model_and_the_control() {
    const HOG: &str = "/usr/bin/disk-hog";
    for (model, disabled) in [("none", "cpu"), ("ssd", "io,dirty"), ("hdd", "cpu")] {
        let guest = Guest::with_busybox()
            .file(&program("save"), "/save")
            .option("--disk-model", model)
            .option("--disable", disabled)
            .reporting();
        let script = "disk-hog --stats --duration 0 --chunk 1 --read /bin/busybox --write /out
            /save /text 2";
        let hog: Hog = guest.shell(script).expect(0).json();
        assert!(hog.tasks.iter().map(|task| task.bytes).eq([1 << 20; 2]));

        let report = guest.report();
        assert_eq!(report.disabled.join(","), disabled);
        let [_, reader, writer] = report.all(HOG).collect::<Vec<_>>()[..] else {
            panic!("{report:#?}");
        };
        assert!(
            reader.disk.read_bytes >= 1 << 20 && reader.disk.written_bytes == 0,
            "{reader:?}"
        );
        assert!(reader.disk.requests >= 2 && reader.disk.queue_ms >= reader.disk.max_queue_ms);
        assert!(writer.disk.written_bytes >= 1 << 20, "{writer:?}");
        let fsync = &report.process("/save").fsync;
        assert_eq!((reader.fsync.count, fsync.count), (0, 2));
        assert!(
            0.0 < fsync.max_ms && fsync.max_ms < fsync.total_ms,
            "{fsync:?}"
        );
    }
}

#[test]
fn a_temporary_root_has_room() {
    let finished = Guest::with_busybox().shell("echo $(($(stat -f -c '%a * %S' /) >> 30))");
    assert!(finished.expect(0).text().trim().parse::<u32>().unwrap() >= 7);
}
