//! Debian's Xorg and its clients, with no configuration, seen and worked through the monitor's window.

use std::fs;
use std::process::Stdio;

use redline_tests::{CLIP, Guest, Running, wait_until};

use crate::x_server::Server;

struct Desktop {
    running: Running,
    guest: Guest,
    server: Server,
    window: u32,
}

impl Desktop {
    /// The guest's `$HOME` is empty, and its working folder is shared.
    fn start(guest: Guest, script: &str) -> Self {
        let (server, guest) = (
            Server::start(),
            guest
                .flag("--host")
                .option("--env", "HOME=/tmp")
                .reporting(),
        );
        let mut command = guest.command(&["xinit", "/bin/sh", "-c", script]);
        command
            .current_dir(guest.scratch(""))
            .env("DISPLAY", &server.display)
            .stdin(Stdio::null());
        let running = Running::start(command.stdout(Stdio::null()).stderr(Stdio::null()));
        let window = server.window();
        Self {
            running,
            guest,
            server,
            window,
        }
    }

    /// Repeats `action` until the guest's file `name` has `text` in it.
    fn repeat_until(&self, action: &str, name: &str, text: &str) {
        wait_until(text, || {
            self.server
                .xdotool(&action.replace("WINDOW", &self.window.to_string()));
            fs::read_to_string(self.guest.scratch(name))
                .ok()
                .filter(|it| it.contains(text))
        });
    }
}

#[test]
fn xorg_gets_keys_the_pointer_and_the_wheel() {
    let desktop = Desktop::start(
        Guest::default().memory("256M"),
        "cp /var/log/Xorg.0.log log; xev -geometry 1280x720+0+0 > events",
    );
    for (action, text) in [
        (
            "mousemove --window WINDOW 9 9 mousemove --window WINDOW 300 200",
            "root:(300,200)",
        ),
        ("windowfocus WINDOW key shift+a", "(keysym 0x41, A)"),
        ("click 1", "button 1,"),
        ("click 3", "button 3,"),
        ("click 4", "button 4,"),
        ("click 5", "button 5,"),
    ] {
        desktop.repeat_until(action, "events", text);
    }
    // Xorg goes on after a request that the framebuffer refuses, and only logs it.
    let log = fs::read_to_string(desktop.guest.scratch("log")).unwrap();
    assert!(
        log.contains("FBDEV(0)") && !log.contains("(EE) FBDEV(0)"),
        "{log}"
    );
}

#[test]
fn mplayer_draws_through_shared_memory_and_the_table_covers_the_desktop() {
    let script = format!(
        "openbox & xterm & mplayer -really-quiet -nosound -vo x11 -loop 0 {CLIP} &
         while sleep 0.2; do awk '$7 == 2 {{ print \"shared by two\" }}' /proc/sysvipc/shm; done > segments"
    );
    let mut desktop = Desktop::start(Guest::default().memory("512M"), &script);
    desktop.repeat_until("sleep 0.1", "segments", "shared by two");
    let mut last = Vec::new();
    for _ in 0..10 {
        last = desktop
            .server
            .wait_for(desktop.window, "the film moves", |it| it.pixels != last)
            .pixels;
    }
    desktop.server.close(desktop.window);
    assert_eq!(desktop.running.status(), 0);
    let report = desktop.guest.report();
    for path in [
        "/usr/lib/xorg/Xorg",
        "/usr/bin/openbox",
        "/usr/bin/xterm",
        "/usr/bin/mplayer",
    ] {
        assert!(
            report.all(path).any(|it| !it.reasons().is_empty()),
            "{path} has no line"
        );
    }
}

#[test]
fn xorg_runs_for_a_user_who_is_not_root() {
    let guest = Guest::default()
        .memory("256M")
        .option("--user", "nobody")
        .option("--workdir", "/");
    let desktop = Desktop::start(guest, "xterm -bg red -e sleep 1000");
    desktop
        .server
        .wait_for(desktop.window, "xterm shows", |it| {
            it.count([255, 0, 0]) > 50_000
        });
}

#[test]
fn firefox_shows_a_page_and_scrolls() {
    const COLOURS: [[u8; 3]; 2] = [[0x12, 0x34, 0x56], [0x65, 0x43, 0x21]];
    let guest = Guest::default().memory("2G");
    let page = "<div style='height: 900px; background: #123456'></div><div style='height: 900px; background: #654321'></div>";
    fs::write(guest.scratch("page.html"), page).unwrap();
    // These keep its first-run dialogue from covering the page.
    let settings = "user_pref('termsofuse.bypassNotification', true); user_pref('browser.preonboarding.enabled', false);";
    fs::write(guest.scratch("user.js"), settings).unwrap();
    let desktop = Desktop::start(
        guest,
        "openbox & mkdir ~/profile; cp user.js ~/profile; firefox-esr --profile ~/profile page.html",
    );
    let Desktop { server, window, .. } = &desktop;
    let first = server.wait_for(*window, "the page shows", |it| {
        it.count(COLOURS[0]) > 100_000
    });
    assert_eq!(first.count(COLOURS[1]), 0);
    server.wait_for(*window, "the page scrolls", |it| {
        server.xdotool(&format!("mousemove --window {window} 300 400 click 5"));
        it.count(COLOURS[1]) > 100_000
    });
}
