//! `--user`, and what the guest keeps of users from one run to the next.

use redline_tests::Guest;

#[test]
fn the_first_user_has_the_streams_and_the_screen_and_nothing_of_roots() {
    let guest = Guest::with_busybox().option("--user", "1000:50");
    let script = "id -u > /dev/stdout; id -g; : > /dev/fb0; : > /tmp/a; : > /dev/shm/a
        stat -c %u:%g /tmp/a /dev/shm/a; touch /etc/a 2> /dev/null || echo refused";
    assert_eq!(
        guest.shell(script).expect(0).text(),
        "1000\n50\n1000:50\n1000:50\nrefused\n"
    );
}

#[test]
fn owners_outlast_the_run_and_shared_memory_does_not() {
    let guest = Guest::with_busybox();
    let image = guest.scratch("root.img");
    let guest = guest.option("--disk", image);
    guest
        .shell(": > /a; chown 100000:200000 /a; : > /dev/shm/a")
        .expect(0);
    let later = guest.shell("stat -c %u:%g /a; ls /dev/shm");
    assert_eq!(later.expect(0).text(), "100000:200000\n");
}

/// Where `/dev/shm` was a link to `/run/shm`, this is what storing a file there left on the image.
#[test]
fn files_stored_as_shared_memory_keep_both_their_names() {
    let guest = Guest::with_busybox();
    let image = guest.scratch("root.img");
    let guest = guest.option("--disk", image);
    guest
        .shell("echo old > /run/shm/a; echo older > /tmp/a")
        .expect(0);
    let later = guest.shell("cat /dev/shm/a /run/shm/a /tmp/a");
    assert_eq!(later.expect(0).text(), "old\nold\nolder\n");
}
