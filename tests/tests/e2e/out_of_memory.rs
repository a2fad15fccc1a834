//! When memory and swap are both gone.

use redline_tests::{Guest, busybox};

use crate::memory::{guest, run};

const SIGKILL: u8 = 9;

/// The programs that were killed, in order.
fn killed(guest: &Guest) -> Vec<String> {
    let victims = guest.report().out_of_memory.into_iter();
    victims.map(|victim| victim.path).collect()
}

#[test]
fn the_largest_best_effort_process_is_killed_whoever_asks() {
    for (swap, large, last) in [("0", 14, 12), ("8M", 18, 16)] {
        let guest = guest("32M", "").option("--swap", swap);
        let line = format!("/a hold=2 [ /b hold={large} [ /c hold={last} check ] ] sleep=1 check");
        let finished = guest.run(&line.split(' ').collect::<Vec<_>>()).expect(0);
        assert_eq!(killed(&guest), ["/b"], "with {swap} of swap");
        assert_eq!(guest.report().process("/b").signal, Some(SIGKILL));
        assert!(finished.stderr.contains("/b"), "{finished}");
    }
}

#[test]
fn an_interactive_process_is_killed_only_last() {
    for swap in ["0", "8M"] {
        let guest = guest(
            "24M",
            "/a:Iact:5:100:-\n/c:Iact:5:100:-\n/bin/busybox:Iact:5:100:I\n/b:BE",
        );
        let guest = guest
            .file(&busybox(), "/bin/busybox")
            .option("--swap", swap);
        guest
            .shell("/b hold=1 [ /c hold=64 ] | cat; /a check")
            .expect(0);
        assert_eq!(killed(&guest), ["/b", "/c"], "with {swap} of swap");
    }
}

/// These sizes fit only with the reserve's help, and so leave best-effort tasks nothing.
#[test]
fn nobody_is_killed_for_what_a_working_set_owes_the_reserve() {
    for (memory, size, flags) in [("24M", 15, 'R'), ("16M", 9, '-')] {
        let guest = guest(memory, &format!("/a:Iact:5:100:{flags}"));
        let guest = guest.file(&busybox(), "/bin/busybox");
        let script = format!("/a hold={size} check sleep=1 | {{ read line; /b hold=1 check; }}");
        guest.shell(&script).expect(0);
        assert_eq!(killed(&guest), [""; 0], "{size} MiB of {memory}");
    }
}

#[test]
fn bombs_of_kernel_memory_harm_only_themselves() {
    for bomb in ["tables", "areas", "pipes"] {
        let guest = guest("16M", "/a:Iact:5:100:R");
        run(
            &guest,
            &format!("/a hold=1 [ /b {bomb} ] check [ /c hold=2 check ]"),
        );
        let killed = killed(&guest);
        assert!(killed.iter().all(|path| path == "/b"), "{bomb}: {killed:?}");
        assert!(bomb != "tables" || killed.len() == 1);
        assert_eq!(guest.report().process("/c").exit_status, Some(0), "{bomb}");
    }
}

#[test]
fn a_hoard_of_records_is_refused_before_memory_runs_out() {
    let guest = guest("16M", "");
    run(&guest, "/b records");
    assert_eq!(killed(&guest), [""; 0]);
}

#[test]
fn an_endless_fork_bomb_is_refused_and_a_shell_can_still_kill_it() {
    const EAGAIN: &str = "11";
    let guest = guest("24M", "/bin/busybox:Iact:20:100:I\n/b:BE").file(&busybox(), "/bin/busybox");
    // `cat` ends when the last process of the bomb has.
    let script = "/b forks | { read group error; /bin/busybox kill -KILL -$group && cat >&2 && echo $error; }";
    assert_eq!(guest.shell(script).expect(0).text().trim(), EAGAIN);
    assert_eq!(killed(&guest), [""; 0]);
    assert!(guest.report().all("/b").count() > 20);
}
