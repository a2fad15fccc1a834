//! A reservation is lent to the processes that its holder waits for.

use redline_tests::{Guest, program};

/// The percentage of its helpers' CPU time that was on a reservation.
fn lent_percent(line: &str, arguments: [&str; 3]) -> f64 {
    let guest = Guest::default()
        .file(&program("helped"), "/a")
        .table(format!("/a:{line}"))
        .reporting();
    guest.run(&[&["/a"], &arguments[..]].concat()).expect(0);
    let report = guest.report();
    let helpers = || report.all("/a").skip(1);
    100.0 * helpers().map(|it| it.reserved_cpu_ms).sum::<f64>()
        / helpers().map(|it| it.cpu_ms).sum::<f64>()
}

const LINE: &str = "Iact:4000:5000:-";

#[test]
fn helpers_run_on_the_reservation_of_whoever_waits_for_them() {
    let channels = ["pipe", "pair", "unix", "tcp"]
        .into_iter()
        .flat_map(|way| ["read", "poll", "epoll"].map(|how| (way, how)));
    for ((way, how), helpers) in channels
        .chain([("wait", "read")])
        .zip(["3", "1"].into_iter().cycle())
    {
        let lent = lent_percent(LINE, [way, how, helpers]);
        assert!(
            lent > 50.0,
            "{lent}% for {helpers} helpers by {way} and {how}"
        );
    }
}

#[test]
fn a_server_lends_nothing_to_its_client() {
    assert!(lent_percent(LINE, ["tcp", "serve", "1"]) < 25.0);
}

#[test]
fn a_miss_names_the_helper_which_gets_no_protection() {
    let guest = Guest::with_busybox()
        .file(&program("load"), "/b")
        .reporting();
    let guest = guest.table("/bin/busybox:Iact:1:20:-");
    guest.shell("/b sleep=0.01 spin=1; true").expect(0);
    let report = guest.report();
    let (shell, helper) = (report.process("/bin/busybox"), report.process("/b"));
    assert!(
        shell
            .misses
            .list
            .iter()
            .any(|miss| miss.waiting_for == Some(helper.pid)),
        "{shell:#?}"
    );
    assert!(
        helper.reserved_cpu_ms > 0.0 && helper.reserved_cpu_ms < helper.cpu_ms / 2.0,
        "{helper:#?}"
    );
    assert_eq!(
        (&*helper.class, helper.memory.protected_pages),
        ("best-effort", 0)
    );
}

#[test]
fn a_helper_is_interactive_on_the_disk_only_at_first() {
    let guest = Guest::with_busybox().file(&redline_tests::busybox(), "/sh/sh");
    let guest = guest.table("/sh/sh:Iact:20:100:-");
    let data = guest.scratch("data");
    std::fs::write(&data, vec![1; 1 << 20]).unwrap();
    let guest = guest.file(&data, "/data");
    let lent_bytes = |first: &str| {
        let script = format!(
            "/bin/busybox sh -c '{first} cat /data > /dev/null'; grep iact_disk_bytes /proc/redline"
        );
        let text = guest.run(&["/sh/sh", "-c", &script]).expect(0).text();
        text.trim()
            .rsplit(' ')
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    let (at_once, later) = (lent_bytes(""), lent_bytes("sleep 3.1;"));
    assert!(at_once > later + (1 << 19), "{at_once} and {later}");
}
