//! The guest's screen, and the two ways to see it: a window and a screenshot.

mod controls;
mod scale;
mod window;
mod x11;

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use redline_devices::{Display, Frame};

pub use self::controls::Controls;
pub use self::window::{THREAD as WINDOW_THREAD, Viewer};
use crate::mailbox::{Event, Mailbox};

/// How many changes of the picture are timed: over an hour's, at 25 a second.
const MOST_CHANGES: usize = 100_000;

/// Keeps the latest frame. The GPU only ever swaps it, so no viewer can hold the guest up.
#[derive(Clone)]
pub struct Screen(Arc<Shared>);

struct Shared {
    latest: Mutex<Option<Arc<Frame>>>,
    flushes: AtomicU64,
    /// When timing began, and how long after that each new picture came.
    changes: OnceLock<(Instant, Mutex<Vec<Duration>>)>,
    mailbox: Mailbox,
    watcher: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

/// How many frames the guest has shown, and when those came that were timed.
pub struct Shown {
    pub flushes: u64,
    pub changes: Vec<Duration>,
}

impl Screen {
    pub fn new(mailbox: Mailbox) -> Self {
        Self(Arc::new(Shared {
            latest: Mutex::default(),
            flushes: 0.into(),
            changes: OnceLock::new(),
            mailbox,
            watcher: OnceLock::new(),
        }))
    }

    pub fn latest(&self) -> Option<Arc<Frame>> {
        lock(&self.0.latest).clone()
    }

    /// From now on, notes when a frame differs from the one before it.
    pub fn time_changes(&self) {
        (self.0.changes).get_or_init(|| (Instant::now(), Mutex::default()));
    }

    pub fn shown(&self) -> Shown {
        let changes = self.0.changes.get();
        Shown {
            flushes: self.0.flushes.load(Ordering::Relaxed),
            changes: changes.map_or(Vec::new(), |(_, times)| lock(times).clone()),
        }
    }

    /// Has `watcher` called after each frame that differs from the last. It must not block, and there can be only one.
    fn watch(&self, watcher: impl Fn() + Send + Sync + 'static) {
        self.0.watcher.get_or_init(|| Box::new(watcher));
    }
}

impl Display for Screen {
    fn show(&mut self, frame: Frame) {
        let frame = Arc::new(frame);
        let before = lock(&self.0.latest).replace(frame.clone());
        let is_new = (self.0.changes.get().is_some() || self.0.watcher.get().is_some())
            && before.is_none_or(|it| it.width != frame.width || it.pixels != frame.pixels);
        if let Some((start, times)) = self.0.changes.get()
            && let mut times = lock(times)
            && times.len() < MOST_CHANGES
            && is_new
        {
            times.push(start.elapsed());
        }
        if self.0.flushes.fetch_add(1, Ordering::Relaxed) == 0 {
            self.0.mailbox.send(Event::FirstFrame);
        }
        if let Some(watcher) = self.0.watcher.get().filter(|_| is_new) {
            watcher();
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn write_png(frame: &Frame, out: &mut dyn Write) -> io::Result<()> {
    let rgb = frame.pixels.iter().flat_map(|pixel| {
        let [_, red, green, blue] = pixel.to_be_bytes();
        [red, green, blue]
    });
    let mut encoder = png::Encoder::new(out, frame.width, frame.height);
    encoder.set_color(png::ColorType::Rgb);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&rgb.collect::<Vec<u8>>())?;
    Ok(writer.finish()?)
}
