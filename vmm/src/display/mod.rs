//! The guest's screen, and the two ways to see it: a window and a screenshot.

mod controls;
mod scale;
mod window;
mod x11;

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use redline_devices::{Display, Frame};

pub use self::controls::Controls;
pub use self::window::{THREAD as WINDOW_THREAD, Viewer};
use crate::mailbox::{Event, Mailbox};

/// Keeps the latest frame. The GPU only ever swaps it, so no viewer can hold the guest up.
#[derive(Clone)]
pub struct Screen(Arc<Shared>);

struct Shared {
    latest: Mutex<Option<Arc<Frame>>>,
    flushes: AtomicU64,
    mailbox: Mailbox,
    watcher: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Screen {
    pub fn new(mailbox: Mailbox) -> Self {
        Self(Arc::new(Shared {
            latest: Mutex::default(),
            flushes: 0.into(),
            mailbox,
            watcher: OnceLock::new(),
        }))
    }

    pub fn latest(&self) -> Option<Arc<Frame>> {
        let latest = self.0.latest.lock();
        latest.unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// How many frames the guest has shown.
    pub fn flushes(&self) -> u64 {
        self.0.flushes.load(Ordering::Relaxed)
    }

    /// Has `watcher` called after each new frame. It must not block, and there can be only one.
    fn watch(&self, watcher: impl Fn() + Send + Sync + 'static) {
        self.0.watcher.get_or_init(|| Box::new(watcher));
    }
}

impl Display for Screen {
    fn show(&mut self, frame: Frame) {
        let latest = &self.0.latest;
        *latest.lock().unwrap_or_else(PoisonError::into_inner) = Some(Arc::new(frame));
        if self.0.flushes.fetch_add(1, Ordering::Relaxed) == 0 {
            self.0.mailbox.send(Event::FirstFrame);
        }
        if let Some(watcher) = self.0.watcher.get() {
            watcher();
        }
    }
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
