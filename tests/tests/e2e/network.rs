//! `--publish` and `--net`: what crosses, what does not, and how a connection ends with the guest.

use std::fs;
use std::net::{TcpListener, UdpSocket};

use redline_tests::{Actor, FAR_V4, Guest, assert_confined, in_own_network, wait_until};
use rustix::process::Signal;

const RESET: &str = "error 104";
const REFUSED: &str = "error 111";
const UNREACHABLE: &str = "error 101";

/// A server in the guest with the connection `s`, and its client on the host with `c`.
fn connected(guest: Guest) -> (Guest, Actor, Actor) {
    let (guest, mut server) = Actor::within(guest.option("--publish", "0.0.0.0:8000:80"));
    let mut client = Actor::on_host();
    server.ask("l tcp4; l bind 0.0.0.0:80; l listen 4096");
    wait_until("the port listens", || {
        (client.ask(&format!("c tcp4; c connect {FAR_V4}:8000")) != REFUSED).then_some(())
    });
    assert_eq!(server.ask("l accept s"), FAR_V4);
    (guest, server, client)
}

#[test]
fn a_port_that_is_taken_is_refused_before_boot() {
    in_own_network(|| {
        let _taken = (
            TcpListener::bind("127.0.0.1:8000"),
            UdpSocket::bind("0.0.0.0:8001"),
        );
        let (_guest, mut idle) = Actor::within(Guest::default().option("--publish", "8002:80"));
        idle.ask("s tcp4");
        for (ports, cause) in [
            (
                &["8000:80"][..],
                "TCP port 127.0.0.1:8000: Address already in use",
            ),
            (
                &["8001:80/udp"],
                "UDP port 127.0.0.1:8001: Address already in use",
            ),
            (
                &["8002:80"],
                "TCP port 127.0.0.1:8002: Address already in use",
            ),
            (&["8003:80", "0.0.0.0:8003:81"], "published twice"),
            (&["192.0.2.99:8003:80"], "one of the host's own addresses"),
            (&["8003"], "HOSTPORT:GUESTPORT"),
        ] {
            let guest = (ports.iter()).fold(Guest::with_busybox(), |guest, port| {
                guest.option("--publish", port)
            });
            let finished = guest.shell("echo booted");
            assert!(
                finished.status != 0
                    && finished.stdout.is_empty()
                    && finished.stderr.contains(cause),
                "{finished}"
            );
        }
    });
}

#[test]
fn the_guests_loopback_is_its_own_and_only_net_leads_out() {
    in_own_network(|| {
        let mut host = Actor::on_host();
        host.ask("l tcp6; l bind [::]:8000; l listen 9; l blocks no; u udp6; u bind [::]:8000");
        for option in ["--timeout=1h", "--publish=8001:80", "--net"] {
            let (_guest, mut guest) = Actor::within(Guest::default().flag(option));
            for ip in ["[::ffff:127.0.0.1]", "[::ffff:0.0.0.0]", "[::1]", "[::]"] {
                assert_eq!(guest.ask(&format!("c tcp6; c connect {ip}:8000")), REFUSED);
                guest.ask(&format!("u udp6; u send lost {ip}:8000"));
            }
            assert_eq!(host.ask("l accept s"), "error 11");
            let far = guest.ask(&format!("c tcp4; c connect {FAR_V4}:8000"));
            assert_eq!(far, if option == "--net" { "" } else { UNREACHABLE });
            guest.ask(&format!("u udp4; u send found {FAR_V4}:8000"));
            assert_eq!(guest.finish(), 0);
        }
        assert!(host.ask("u recv 9").starts_with("5 found"));
        assert_eq!(host.ask("u recv 9 DONTWAIT"), "error 11");
    });
}

#[test]
fn what_was_written_is_delivered_however_the_guest_ends() {
    in_own_network(|| {
        for signal in [None, Some(Signal::TERM), Some(Signal::KILL)] {
            let (_guest, mut server, mut client) = connected(Guest::default());
            server.ask("s stream 300000; s send !");
            if let Some(signal) = signal {
                // The monitor has all of it once it has passed on a later byte of this class.
                client.ask(&format!("c2 tcp4; c2 connect {FAR_V4}:8000"));
                server.ask("l accept s2; s2 send a");
                client.ask("c2 recv 1");
                server.process.signal(signal);
            }
            server.finish();
            assert_eq!(client.ask("c expect 300000"), "300000");
            assert_eq!(client.ask("c recv 9"), "1 ! None");
            assert_eq!(client.ask("c recv 9"), "0  None");
            assert_eq!(client.ask("c tcp4; c connect 127.0.0.1:8000"), REFUSED);
        }
    });
}

#[test]
fn a_guest_that_ends_with_data_unread_resets_the_connection() {
    in_own_network(|| {
        for signal in [None, Some(Signal::TERM)] {
            let (_guest, mut server, mut client) = connected(Guest::default());
            client.ask("c send unread");
            server.ask("s await IN");
            signal.inspect(|signal| server.process.signal(*signal));
            server.finish();
            assert_eq!(client.ask("c recv 9"), RESET, "{signal:?}");
        }
    });
}

#[test]
fn long_streams_arrive_whole_and_are_counted_in_their_owners_class() {
    const LEN: u64 = 20_000_000;
    in_own_network(|| {
        for (class, option) in ["--reserve=10:20", "--timeout=1h"].into_iter().enumerate() {
            let guest = Guest::default().memory("32M").flag(option).reporting();
            let trace = guest.scratch("trace");
            let (guest, mut server, mut client) = connected(guest.option("--trace", &trace));
            assert_confined(&server.process, &["network"]);
            for (verb, other) in [("stream", "expect"), ("expect", "stream")] {
                server.tell(&format!("s {verb} {LEN}"));
                assert_eq!(client.ask(&format!("c {other} {LEN}")), LEN.to_string());
                assert_eq!(server.answer(), LEN.to_string());
            }
            assert_eq!(server.finish(), 0);
            let network = guest.report().network;
            let counts = network
                .each_ref()
                .map(|it| [it.connections, it.sent_bytes, it.received_bytes]);
            assert_eq!([counts[class], counts[1 - class]], [[1, LEN, LEN], [0; 3]]);
            assert_eq!(network[class].class, ["interactive", "best-effort"][class]);
            assert!(
                fs::read_to_string(trace)
                    .unwrap()
                    .contains(r#""name":"receive""#)
            );
        }
    });
}

#[test]
fn connections_beyond_the_guests_limit_are_reset_and_harm_no_other() {
    in_own_network(|| {
        let (_guest, mut server, mut client) = connected(Guest::default().memory("16M"));
        let mut spare = (0..900).map(|index| server.ask(&format!("s{index} tcp4")));
        assert_eq!(
            spare.find(|answer| !answer.is_empty()).unwrap(),
            "error 105"
        );
        assert_eq!(
            client.ask("c2 tcp4; c2 connect 127.0.0.1:8000; c2 recv 9"),
            RESET
        );
        server.ask("s0 close");
        client.ask("c send a; c2 tcp4; c2 connect 127.0.0.1:8000; c2 send b");
        assert_eq!(server.ask("s recv 9"), "1 a None");
        assert_eq!(server.ask("l accept new; new recv 9"), "1 b None");
    });
}

#[test]
fn the_guest_knows_its_names_and_an_image_keeps_the_users() {
    let scratch = tempfile::tempdir().unwrap();
    let guest = || Guest::with_busybox().option("--disk", scratch.path().join("image"));
    let script = "echo '127.0.0.9 mine' >> /etc/hosts; hostname -i; ip -o address | wc -l";
    assert_eq!(guest().shell(script).expect(0).text(), "127.0.1.1\n2\n");
    let script = "grep -c 'mine$\\|\tredline$' /etc/hosts; echo own > /etc/hosts";
    assert_eq!(guest().shell(script).expect(0).text(), "2\n");
    assert_eq!(guest().shell("cat /etc/hosts").expect(0).text(), "own\n");
}
