//! An X server of the test's own.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use redline_tests::{Image, Running, run, wait_until};
use x11rb::connection::Connection;
use x11rb::protocol::xproto::{
    AtomEnum, ClientMessageEvent, ConnectionExt, EventMask, ImageFormat, Window,
};
use x11rb::rust_connection::RustConnection;

pub struct Server {
    pub connection: RustConnection,
    pub display: String,
    _xvfb: Running,
}

impl Server {
    pub fn start() -> Self {
        let mut command = Command::new("Xvfb");
        command.args([
            "-displayfd",
            "1",
            "-nolisten",
            "tcp",
            "-screen",
            "0",
            "1400x900x24",
        ]);
        let mut xvfb = Running::start(command.stdout(Stdio::piped()).stderr(Stdio::null()));
        let number = BufReader::new(xvfb.0.stdout.as_mut().unwrap())
            .lines()
            .next();
        let display = format!(":{}", number.expect("Xvfb did not start").unwrap());
        let (connection, _) = x11rb::connect(Some(&display)).unwrap();
        Self {
            connection,
            display,
            _xvfb: xvfb,
        }
    }

    pub fn window(&self) -> Window {
        self.window_named("Redline")
    }

    pub fn window_named(&self, name: &str) -> Window {
        let x = &self.connection;
        let title = x
            .intern_atom(false, b"_NET_WM_NAME")
            .unwrap()
            .reply()
            .unwrap()
            .atom;
        let is_ours = |&window: &Window| {
            let title = x.get_property(false, window, title, AtomEnum::ANY, 0, 99);
            title
                .unwrap()
                .reply()
                .is_ok_and(|title| title.value.starts_with(name.as_bytes()))
        };
        wait_until("the window opens", || {
            let tree = x
                .query_tree(x.setup().roots[0].root)
                .unwrap()
                .reply()
                .unwrap();
            tree.children.into_iter().find(is_ours)
        })
    }

    /// Waits until the window's contents pass `check`.
    #[track_caller]
    pub fn wait_for(&self, window: Window, what: &str, check: impl Fn(&Image) -> bool) -> Image {
        let x = &self.connection;
        wait_until(what, || {
            let size = x.get_geometry(window).unwrap().reply().unwrap();
            let image = x.get_image(
                ImageFormat::Z_PIXMAP,
                window,
                0,
                0,
                size.width,
                size.height,
                !0,
            );
            let bytes = image.unwrap().reply().ok()?.data;
            let pixels = bytes
                .chunks(4)
                .map(|bgr| [bgr[2], bgr[1], bgr[0]])
                .collect();
            Some(Image {
                width: size.width.into(),
                pixels,
            })
            .filter(&check)
        })
    }

    pub fn xdotool(&self, action: &str) {
        let mut xdotool = Command::new("xdotool");
        xdotool.env("DISPLAY", &self.display);
        run(xdotool.args(action.split(' ')), b"").expect(0);
    }

    /// Does what a window manager does when its close button is pressed.
    pub fn close(&self, window: Window) {
        let x = &self.connection;
        let atom = |name| x.intern_atom(false, name).unwrap().reply().unwrap().atom;
        let data = [atom(&b"WM_DELETE_WINDOW"[..]), 0, 0, 0, 0];
        let message = ClientMessageEvent::new(32, window, atom(b"WM_PROTOCOLS"), data);
        x.send_event(false, window, EventMask::NO_EVENT, message)
            .unwrap()
            .check()
            .unwrap();
    }
}
