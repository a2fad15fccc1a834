//! An X server with no screen, through which an experiment types, points and looks as a user would.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use x11rb::connection::Connection;
use x11rb::protocol::xproto::{self, ConnectionExt as _, InputFocus, MapState};
use x11rb::protocol::xtest::ConnectionExt as _;
use x11rb::rust_connection::RustConnection;

use crate::harness::Outsider;

/// The size of the guest's screen.
const SIZE: (u64, u64) = (1280, 720);

/// Part of the screen.
#[derive(Clone, Copy)]
pub struct Rect {
    pub x: u64,
    pub y: u64,
    pub width: usize,
    pub height: u64,
}

pub struct XServer {
    pub display: String,
    connection: RustConnection,
    /// The server's picture, which can be read without its help, and where its pixels start.
    picture: (File, u64),
    _process: Outsider,
}

impl XServer {
    /// `xvfb` runs that program, which keeps its picture in `folder`.
    pub fn start(mut xvfb: Command, folder: &Path) -> Result<Self> {
        let screen = format!("{}x{}x24", SIZE.0, SIZE.1);
        xvfb.args([
            "-displayfd",
            "1",
            "-nolisten",
            "tcp",
            "-nocursor",
            "-screen",
            "0",
            &screen,
        ]);
        xvfb.arg("-fbdir").arg(folder).stdin(Stdio::null());
        let mut process = Outsider(xvfb.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?);
        let number = BufReader::new(process.0.stdout.as_mut().context("no pipe")?)
            .lines()
            .next();
        let display = format!(":{}", number.context("Xvfb did not start")??);
        let file = File::open(folder.join("Xvfb_screen0"))?;
        Ok(Self {
            connection: x11rb::connect(Some(&display))?.0,
            display,
            picture: (
                file.try_clone()?,
                file.metadata()?.len() - SIZE.0 * SIZE.1 * 4,
            ),
            _process: process,
        })
    }

    /// Four bytes for each pixel: blue, green, red and one that means nothing.
    pub fn look(&self, area: Rect) -> Result<Vec<u8>> {
        let mut pixels = vec![0; area.width * area.height as usize * 4];
        for (y, row) in (area.y..).zip(pixels.chunks_mut(area.width * 4)) {
            self.picture
                .0
                .read_exact_at(row, self.picture.1 + (y * SIZE.0 + area.x) * 4)?;
        }
        Ok(pixels)
    }

    /// Gives the keyboard to a window that is shown, as a window manager would. Returns whether there is one.
    pub fn focus_window(&self) -> Result<bool> {
        let x = &self.connection;
        for window in x.query_tree(x.setup().roots[0].root)?.reply()?.children {
            if x.get_window_attributes(window)?.reply()?.map_state == MapState::VIEWABLE {
                x.set_input_focus(InputFocus::PARENT, window, x11rb::CURRENT_TIME)?
                    .check()?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn input(&self, kind: u8, detail: u8, (x, y): (i16, i16)) -> Result<()> {
        self.connection.xtest_fake_input(
            kind,
            detail,
            x11rb::CURRENT_TIME,
            x11rb::NONE,
            x,
            y,
            0,
        )?;
        Ok(self.connection.flush()?)
    }

    pub fn point(&self, place: (i16, i16)) -> Result<()> {
        self.input(xproto::MOTION_NOTIFY_EVENT, 0, place)
    }

    pub fn hold_button(&self, is_down: bool) -> Result<()> {
        let kind = if is_down {
            xproto::BUTTON_PRESS_EVENT
        } else {
            xproto::BUTTON_RELEASE_EVENT
        };
        self.input(kind, 1, (0, 0))
    }

    /// Presses and releases the key with this X key code.
    pub fn tap(&self, key: u8) -> Result<()> {
        self.input(xproto::KEY_PRESS_EVENT, key, (0, 0))?;
        self.input(xproto::KEY_RELEASE_EVENT, key, (0, 0))
    }
}
