//! What `redline-vmm` shows with no program: the player beside bombs that keys start and stop.
//!
//! The player is a process of its own, and draws its part of the screen. The demo has its own spec,
//! so it goes on drawing the rest whatever becomes of the player.

mod bombs;
mod canvas;
mod counters;
mod keys;
mod meters;
mod player;
mod view;

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use lexopt::prelude::*;
use redline_images::clock;
use redline_images::framebuffer::Framebuffer;

use crate::bombs::{Bomb, Kind};
use crate::canvas::Canvas;
use crate::keys::{Action, Keyboard};
use crate::meters::Meters;
use crate::player::Player;

const USAGE: &str = "\
Usage: demo [OPTIONS]

Plays the built-in clip in a Redline guest, with a graph of its frame rate and meters. F, M and D
start and stop bombs, S takes the player's spec away and gives it back, A turns its sound on and
off, and Q ends the demo.

  --once  end when the clip does
  --tour  press F and S by itself at first, until one of the keys is pressed";

/// How often the screen is drawn. A key has it drawn at once.
const REFRESH: Duration = Duration::from_millis(100);

/// What the tour does, and after how many seconds.
const TOUR: [(u64, Action); 4] = [
    (1, Action::Bomb(Kind::Fork)),
    (4, Action::Spec),
    (8, Action::Spec),
    (12, Action::Bomb(Kind::Fork)),
];

#[derive(Default)]
struct Options {
    once: bool,
    tour: bool,
}

/// `None` if the user asked for help.
fn parse_options() -> Result<Option<Options>, lexopt::Error> {
    let mut options = Options::default();
    let mut parser = lexopt::Parser::from_env();
    while let Some(argument) = parser.next()? {
        match argument {
            Long("once") => options.once = true,
            Long("tour") => options.tour = true,
            Long("help") | Short('h') => return Ok(None),
            _ => return Err(argument.unexpected()),
        }
    }
    Ok(Some(options))
}

fn main() -> ExitCode {
    redline_images::main("demo", USAGE, parse_options(), run)
}

/// All that the screen shows.
struct Demo {
    player: Player,
    bombs: [Bomb; 3],
    meters: Meters,
    /// The steps of the tour that are yet to come.
    tour: &'static [(u64, Action)],
    /// Why the last key did not work.
    trouble: Option<String>,
}

fn run(options: &Options) -> Result<()> {
    let meters = Meters::open().context("it runs only in a Redline guest")?;
    let mut screen = Framebuffer::open(Path::new("/dev/fb0"), Some(view::SIZE))
        .context("cannot draw on /dev/fb0")?;
    let mut keyboard = Keyboard::open().context("cannot read the keyboard")?;
    let mut canvas = Canvas::new(view::SIZE);
    let mut demo = Demo {
        player: Player::start(view::VIDEO, !options.once).context("cannot start the player")?,
        bombs: Kind::ALL.map(|kind| Bomb::new(kind, meters.total_memory())),
        meters,
        tour: if options.tour { &TOUR } else { &[] },
        trouble: None,
    };
    let start = clock::now();
    let mut next = start;
    while demo.player.follow()? {
        demo.meters.update()?;
        demo.bombs.iter_mut().for_each(Bomb::reap);
        view::draw(&mut canvas, &demo);
        canvas.copy_around(view::VIDEO, &mut screen);
        screen.present();

        if clock::now() >= next {
            next = (next + REFRESH).max(clock::now());
        }
        for action in keyboard.wait(next)? {
            demo.tour = &[];
            demo.act(action);
        }
        if let [(seconds, action), rest @ ..] = demo.tour
            && clock::now() >= start + Duration::from_secs(*seconds)
        {
            demo.tour = rest;
            demo.act(*action);
        }
    }
    Ok(())
}

impl Demo {
    fn act(&mut self, action: Action) {
        self.trouble = None;
        match action {
            Action::Bomb(kind) => self.bombs[kind as usize].toggle(),
            Action::Spec => self.trouble = self.player.toggle_spec().err(),
            Action::Sound => self.trouble = self.player.toggle_sound().err(),
            Action::Quit => {
                self.bombs.iter_mut().for_each(Bomb::stop);
                self.player.stop();
            }
        }
    }
}
