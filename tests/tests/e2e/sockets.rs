//! TCP and UDP sockets must do in the guest, and between it and the host, what they do on Linux.
//!
//! A script's lines are for `tests/programs/src/bin/actor.rs`. The sockets whose names start with
//! `c` are the client's, and the others the server's.

use redline_tests::{Actor, FAR_V4, FAR_V6, Guest, in_own_network};

/// Each script gets a port of its own, since Linux keeps a used one for a while.
const FIRST_PORT: usize = 7000;

/// What each script of [`CONNECTIONS`] begins with.
const CONNECT: &str = "l tcp4; l bind 0.0.0.0:PORT; l listen 5; l poll; SETTLE
    c tcp4; c connect IP4:PORT; l await IN; l poll; l accept s";

const CONNECTIONS: &[&str] = &[
    "c peer; s name; c poll; s poll; c send hello; s recv 2 PEEK; s waiting; s recv 3; s recv 9
     s recv 9 DONTWAIT; s send ab; s send cd; c recv 4 WAITALL; c connect IP4:PORT; s listen 1",
    "c begin a; c send b; s recv 2 WAITALL; s mark; c begin late; s recv 9; c begin last; c close; s recv 9",
    // Half-closing.
    "c send a; c shut output; c send b; c poll; s await RDHUP; s poll; s recv 9; s recv 9; s send back
     c recv 9; s shut output; c recv 9; c poll; s poll",
    "s shut input; s poll; s recv 9; s send still; c recv 9",
    // A peer that has closed.
    "c close; s recv 9; s poll; s send a; s await HUP; s poll; s recv 9; s send b; s error; s peer",
    "s send last; s close; c recv 9; c recv 9; c send a; c await HUP; c send b; c send c",
    // Resets.
    "c abortive; c close; s await HUP; s poll; s recv 9; s recv 9; s send a; s error; s shut output",
    "s abortive; s close; c await HUP; c poll; c error; c error; c recv 9; c send a",
    "c send unread; s await IN; s close; c recv 9; c recv 9",
    "s send unread; c await IN; c close; s await HUP; s send a; s send b; s recv 9",
    "c send kept; s await IN; c abortive; c close; s await HUP; s recv 9; s recv 9; s recv 9",
    // Time-outs, and not blocking.
    "s timeout 20; s recv 9; l timeout 20; l accept x; l blocks no; l accept x; s blocks no; s recv 9",
    "s watch e; e edges 0; c send a; e edges 30000; e edges 0; c send b; e edges 30000; s recv 9
     e edges 0; c close; e edges 30000",
    // A reader that has stalled stops its own writer, and nothing else.
    "c blocks no; c fill; c2 tcp4; c2 connect IP4:PORT; l accept s2; c2 send free; s2 recv 9
     c close; s drain",
    "s blocks no; s fill; c2 tcp4; c2 connect IP4:PORT; l accept s2; s2 send free; c2 recv 9
     s close; c drain",
    "c stream 60000; s expect 60000; s stream 60000; c expect 60000; s sendfile /dev/zero 0",
    // A listener that goes.
    "c2 tcp4; c2 connect IP4:PORT; l await IN; l close; c2 recv 9; SETTLE; c3 tcp4; c3 connect IP4:PORT
     c send a; s recv 9",
    "c2 tcp4; c2 blocks no; c2 connect IP4:PORT; c2 await OUT; c2 error; c2 connect IP4:PORT
     c2 connect IP4:PORT; l accept s2",
];

const OTHERS: &[&str] = &[
    "c tcp4; c connect IP4:PORT; c blocks no; c connect IP4:PORT; c await OUT; c poll; c error; c error",
    "l tcp6; l bind [::]:PORT; l listen 5; SETTLE; c tcp4; c connect IP4:PORT; l accept s; s name; c2 tcp6
     c2 connect [IP6]:PORT; l accept s2; c2 send six; s2 recv 9; c3 tcp6; c3 connect [::ffff:IP4]:PORT
     l accept s3; c3 peer",
    "s udp4; s bind 0.0.0.0:PORT; s poll; c udp4; c send first IP4:PORT; c send \"\" IP4:PORT
     c send third IP4:PORT; s await IN; s waiting; s recv 2 PEEK; s recv 2 TRUNC; s recv 9; s recv 9
     s send reply -; c recv 9; s recv 9 DONTWAIT; c connect IP4:PORT; c send more; s recv 9; s send again -
     c recv 9; c peer",
    "s udp4; s bind 0.0.0.0:PORT; c udp4; c connect IP4:PORT; c begin one; c begin two; s recv 9 DONTWAIT
     c send end; s recv 99; s mark",
    "s udp6; s bind [::]:PORT; c udp6; c send six [IP6]:PORT; s recv 9; s send reply -; c recv 9; c2 udp4
     c2 send four IP4:PORT; s recv 9; s send reply -; c2 recv 9",
];

/// These make sense only where both ends have one kernel.
const LOCAL: &[&str] = &[
    "a tcp4; a poll; a name; a peer; a recv 9; a send a; a shut output; a accept x; a bind 127.0.0.1:0
     a name; a bind 127.0.0.1:0; a listen 0; a recv 9; a send a; a name; c tcp4; c connect -; a accept s",
    "a tcp4; a bind 127.0.0.1:PORT; b tcp4; b bind 0.0.0.0:PORT; b bind 127.0.0.2:PORT; d tcp6
     d bind [::]:PORT; d option 41 26 1; d bind [::]:PORT; d option 41 26 0; e udp4; e bind 127.0.0.1:PORT
     f tcp4; f bind 192.0.2.99:PORT; f bind [::1]:PORT",
    "a tcp4; b tcp4; a option 1 2 1; b option 1 2 1; a bind 127.0.0.1:PORT; b bind 127.0.0.1:PORT
     a listen 1; b listen 1",
    "a tcp4; b tcp4; d tcp4; a option 1 15 1; b option 1 15 1; a bind 127.0.0.1:PORT; b bind 127.0.0.1:PORT
     d bind 127.0.0.1:PORT; a listen 1; b listen 1; a close; c tcp4; c connect 0.0.0.0:PORT; b accept s; c peer",
    // A full backlog.
    "l tcp4; l bind 127.0.0.1:PORT; l listen 0; c tcp4; c connect 127.0.0.1:PORT; c2 tcp4; c2 blocks no
     c2 connect 127.0.0.1:PORT; c2 poll; c2 connect 127.0.0.1:PORT; c2 send a; l accept s; c2 await OUT; c2 error",
    "a tcp4; a option 1 3; a option 1 39; a option 1 38; a option 1 30; a option 6 1; a option 6 1 7; a option 6 1
     a option 1 9 1; a option 1 9; a option 6 4 0; a option 6 4 30; a option 6 4; a option 6 6; a option 1 7 8192
     a option 1 7; a option 0 2; a option 0 1 16; a option 0 1; a option 41 26 1; a option 41 26; a option 6 999 1
     a option 1 999; a listen 1; a option 1 30; b udp6; b option 6 1 1; b option 1 38; b option 41 26; b listen 1",
    "c udp4; c send a; c connect 127.0.0.1:PORT; c name; c send a; c await ERR; c poll; c recv 9; c send a
     c await ERR; c send b; c2 udp4; c2 send a 127.0.0.1:PORT; c2 error; c2 send a 127.0.0.1:0; c2 shut output",
    // A connected UDP socket hears only its peer.
    "s udp4; s bind 127.0.0.1:PORT; a udp4; a bind 127.0.0.2:PORT; s connect 127.0.0.2:PORT; c udp4
     c send stranger 127.0.0.1:PORT; a send friend 127.0.0.1:PORT; s recv 9; s recv 9 DONTWAIT",
];

fn scripts(are_local: bool) -> Vec<String> {
    let connections = CONNECTIONS.iter().map(|rest| format!("{CONNECT}; {rest}"));
    let others = OTHERS.iter().chain(LOCAL.iter().filter(|_| are_local));
    connections.chain(others.map(|it| it.to_string())).collect()
}

/// The first actor is the server, and the last the client, which aims at `ips`.
fn play(actors: &mut [Actor], scripts: &[String], ips: [&str; 2], first_port: usize) -> String {
    let mut transcript = String::new();
    for (port, script) in (first_port..).zip(scripts) {
        for line in script.split([';', '\n']).map(str::trim) {
            if line == "SETTLE" {
                // The host's port follows the guest's a moment later.
                std::thread::sleep(redline_tests::patience() / 1000);
                continue;
            }
            let actor = if line.starts_with('c') {
                actors.len() - 1
            } else {
                0
            };
            let said = line.replace("PORT", &port.to_string());
            let answer = actors[actor].ask(&said.replace("IP4", ips[0]).replace("IP6", ips[1]));
            transcript += &format!("{line}: {}\n", answer.replace(&port.to_string(), "PORT"));
        }
    }
    transcript
}

fn compare(mut actors: Vec<Actor>, scripts: &[String], ips: [&str; 2]) {
    let on_linux = play(&mut [Actor::on_host()], scripts, ips, 2 * FIRST_PORT);
    let here = play(&mut actors, scripts, ips, FIRST_PORT);
    let difference = similar::TextDiff::from_lines(&on_linux, &here);
    assert!(
        on_linux == here,
        "\n{}",
        difference.unified_diff().header("Linux", "guest")
    );
    assert!(actors.iter_mut().all(|actor| actor.finish() == 0));
}

#[test]
fn within_the_guest() {
    in_own_network(|| {
        let (_guest, actor) = Actor::within(Guest::default());
        compare(vec![actor], &scripts(true), ["127.0.0.1", "::1"]);
    });
}

#[test]
fn from_the_host_to_a_published_port() {
    in_own_network(|| {
        let scripts = scripts(false);
        let mut guest = Guest::default().option("--reserve", "10:20");
        for port in FIRST_PORT..FIRST_PORT + scripts.len() {
            for (ip, kind) in [
                ("127.0.0.1", "tcp"),
                ("127.0.0.1", "udp"),
                ("[::1]", "tcp"),
                ("[::1]", "udp"),
            ] {
                guest = guest.option("--publish", format!("{ip}:{port}:{port}/{kind}"));
            }
        }
        let (_guest, server) = Actor::within(guest);
        compare(
            vec![server, Actor::on_host()],
            &scripts,
            ["127.0.0.1", "::1"],
        );
    });
}

#[test]
fn from_the_guest_outwards() {
    in_own_network(|| {
        let (_guest, client) = Actor::within(Guest::default().flag("--net"));
        compare(
            vec![Actor::on_host(), client],
            &scripts(false),
            [FAR_V4, FAR_V6],
        );
    });
}
