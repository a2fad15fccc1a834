//! A window on X11 or Wayland. All that waits for the display server is on a thread of its own.

use std::error::Error;
use std::num::NonZeroU32;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{env, thread};

use redline_abi::realtime::Service;
use redline_devices::Duty;
use softbuffer::{Context, Surface};
use winit::application::ApplicationHandler;
use winit::dpi::LogicalSize;
use winit::event::WindowEvent;
use winit::event_loop::{ActiveEventLoop, EventLoop};
use winit::platform::x11::{EventLoopBuilderExtX11, EventLoopExtX11, WindowAttributesExtX11};
use winit::window::{Window, WindowId};

use super::scale::{Area, letterbox};
use super::{Controls, Screen};
use crate::cli::DisplayMode;
use crate::failure::Failure;
use crate::mailbox::{Event, Mailbox};

/// The name of the window's thread.
pub const THREAD: &str = "window";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Whether there is a display, or else why not.
type Connection = Result<(), String>;

/// Starts the window's thread when it is first needed.
pub struct Viewer {
    mode: DisplayMode,
    screen: Screen,
    controls: Controls,
    mailbox: Mailbox,
    /// `None` until the thread is started or ruled out.
    connection: Option<Connection>,
}

impl Viewer {
    pub fn new(mode: DisplayMode, screen: Screen, controls: Controls, mailbox: Mailbox) -> Self {
        let is_set = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
        let connection = if mode == DisplayMode::None {
            Some(Err("--display is none".into()))
        } else if !["DISPLAY", "WAYLAND_DISPLAY", "WAYLAND_SOCKET"]
            .into_iter()
            .any(is_set)
        {
            Some(Err("neither DISPLAY nor WAYLAND_DISPLAY is set".into()))
        } else {
            None
        };
        Self {
            mode,
            screen,
            controls,
            mailbox,
            connection,
        }
    }

    pub fn mode(&self) -> DisplayMode {
        self.mode
    }

    pub fn failure(cause: &str) -> Failure {
        Failure::new(format!(
            "cannot open a window: {cause}; run in an X11 or Wayland session, or give --display none"
        ))
    }

    /// Connects to the display now. The window still opens only at the first frame.
    pub fn connect(&mut self) -> Connection {
        let connection = self.connection.take().unwrap_or_else(|| {
            let (sender, receiver) = mpsc::channel();
            self.spawn(move |connection| drop(sender.send(connection)))?;
            let answer = receiver.recv_timeout(CONNECT_TIMEOUT);
            answer.unwrap_or_else(|_| Err("the display server does not answer".into()))
        });
        self.connection.insert(connection).clone()
    }

    /// Connects without waiting, unless that has been tried. A failure goes to the mailbox.
    pub fn start(&mut self) {
        if self.connection.is_none() {
            let mailbox = self.mailbox.clone();
            self.connection = Some(self.spawn(move |connection| {
                if let Err(cause) = connection {
                    mailbox.send(Event::WindowFailed(cause));
                }
            }));
        }
    }

    fn spawn(&self, connected: impl FnOnce(Connection) + Send + 'static) -> Connection {
        let mut app = App {
            screen: self.screen.clone(),
            mailbox: self.mailbox.clone(),
            controls: self.controls.clone(),
            woken: Arc::default(),
            view: None,
            picture: None,
        };
        let body =
            move || match guarded(|| Ok(EventLoop::builder().with_any_thread(true).build()?)) {
                Err(cause) => connected(Err(cause)),
                Ok(event_loop) => {
                    connected(Ok(()));
                    if let Err(cause) = guarded(|| app.run(event_loop)) {
                        app.mailbox.send(Event::WindowFailed(cause));
                    }
                }
            };
        let spawned = thread::Builder::new().name(THREAD.into()).spawn(move || {
            redline_devices::announce(Duty::Shared(Service::Display));
            body();
        });
        spawned.map(drop).map_err(|error| error.to_string())
    }
}

/// Turns an error or a panic into words. winit panics when some libraries are missing.
fn guarded<T>(body: impl FnOnce() -> Result<T, Box<dyn Error>>) -> Result<T, String> {
    let text = match panic::catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error)) => error.to_string(),
        Err(payload) => match payload.downcast::<String>() {
            Ok(text) => *text,
            Err(payload) => (*payload.downcast_ref().unwrap_or(&"it failed")).into(),
        },
    };
    // winit puts a place in its own source before the cause.
    let located = text.strip_prefix("os error at ");
    let cause = located.and_then(|rest| Some(rest.split_once(": ")?.1));
    Err(cause.unwrap_or(&text).into())
}

struct App {
    screen: Screen,
    controls: Controls,
    mailbox: Mailbox,
    /// A wake-up is on its way, so a stalled window gathers no backlog of them.
    woken: Arc<AtomicBool>,
    view: Option<View>,
    /// Where the last frame was drawn.
    picture: Option<Area>,
}

struct View {
    surface: Surface<Arc<Window>, Arc<Window>>,
    /// The size of the guest's last frame.
    size: LogicalSize<u32>,
}

impl App {
    fn run(&mut self, event_loop: EventLoop<()>) -> Result<(), Box<dyn Error>> {
        if event_loop.is_x11() {
            super::x11::report_disconnection(&self.mailbox)?;
        }
        let (proxy, woken) = (event_loop.create_proxy(), self.woken.clone());
        let wake = move || {
            if !woken.swap(true, Ordering::SeqCst) {
                // This fails once the window is gone.
                let _ = proxy.send_event(());
            }
        };
        self.screen.watch(wake.clone());
        // A frame may be there already.
        wake();
        Ok(event_loop.run_app(self)?)
    }

    /// Opens or resizes the window to suit the latest frame, and asks to draw that.
    fn follow_screen(&mut self, event_loop: &ActiveEventLoop) -> Result<(), Box<dyn Error>> {
        let Some(frame) = self.screen.latest() else {
            return Ok(());
        };
        let size = LogicalSize::new(frame.width, frame.height);
        let view = match &mut self.view {
            Some(view) => view,
            none => {
                let attributes = Window::default_attributes()
                    .with_title("Redline")
                    .with_name("redline-vmm", "redline-vmm")
                    .with_inner_size(size);
                let window = Arc::new(event_loop.create_window(attributes)?);
                let surface = Surface::new(&Context::new(window.clone())?, window)?;
                none.insert(View { surface, size })
            }
        };
        if std::mem::replace(&mut view.size, size) != size {
            // Drawing goes by the size that the window turns out to have.
            let _ = view.surface.window().request_inner_size(size);
        }
        view.surface.window().request_redraw();
        Ok(())
    }

    fn draw(&mut self) -> Result<(), Box<dyn Error>> {
        let (Some(View { surface, .. }), Some(frame)) = (&mut self.view, self.screen.latest())
        else {
            return Ok(());
        };
        let window = surface.window().clone();
        let size = window.inner_size();
        if let Some((width, height)) = NonZeroU32::new(size.width).zip(NonZeroU32::new(size.height))
        {
            surface.resize(width, height)?;
            let mut buffer = surface.buffer_mut()?;
            let picture = letterbox(&frame, &mut buffer, size.width as usize);
            window.pre_present_notify();
            buffer.present()?;
            self.picture = Some(picture);
        }
        Ok(())
    }

    fn finish(&self, event_loop: &ActiveEventLoop, event: Event) {
        self.mailbox.send(event);
        event_loop.exit();
    }
}

impl ApplicationHandler for App {
    fn resumed(&mut self, _: &ActiveEventLoop) {}

    fn user_event(&mut self, event_loop: &ActiveEventLoop, (): ()) {
        self.woken.store(false, Ordering::SeqCst);
        if let Err(cause) = guarded(|| self.follow_screen(event_loop)) {
            self.finish(event_loop, Event::WindowFailed(cause));
        }
    }

    fn window_event(&mut self, event_loop: &ActiveEventLoop, _: WindowId, event: WindowEvent) {
        match event {
            WindowEvent::CloseRequested | WindowEvent::Destroyed => {
                self.finish(event_loop, Event::WindowClosed);
            }
            WindowEvent::RedrawRequested => match guarded(|| self.draw()) {
                Ok(()) => {}
                // Another client destroyed the window, and the news has yet to arrive.
                Err(_) if self.picture.is_some() => self.finish(event_loop, Event::WindowClosed),
                Err(cause) => self.finish(event_loop, Event::WindowFailed(cause)),
            },
            _ => {
                if let Some(picture) = self.picture {
                    self.controls.handle(&event, picture);
                }
            }
        }
    }
}
