//! Surviving the loss of the X server, on which Xlib would end the process.

use std::ffi::c_int;
use std::sync::OnceLock;
use std::thread;

use x11_dl::error::OpenError;
use x11_dl::xlib::{Display, Xlib};

use crate::mailbox::{Event, Mailbox};

static MAILBOX: OnceLock<Mailbox> = OnceLock::new();

/// Makes a broken connection count as closing the window.
pub fn report_disconnection(mailbox: &Mailbox) -> Result<(), OpenError> {
    MAILBOX.get_or_init(|| mailbox.clone());
    let xlib = Xlib::open()?;
    // SAFETY: The call only stores the handler, which has the right type and lives for ever.
    unsafe { (xlib.XSetIOErrorHandler)(Some(disconnected)) };
    Ok(())
}

/// Runs on the window's thread. Xlib exits if it returns.
extern "C" fn disconnected(_: *mut Display) -> c_int {
    if let Some(mailbox) = MAILBOX.get() {
        mailbox.send(Event::WindowClosed);
    }
    loop {
        thread::park();
    }
}
