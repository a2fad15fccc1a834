//! Passing the window's keys and pointer to the guest.

use std::collections::BTreeSet;
use std::mem;

use redline_abi::layout;
use redline_devices::Device;
use redline_devices::input::{AXIS_MAX, Button, Keyboard, Pointer};
use winit::event::{MouseButton, MouseScrollDelta, WindowEvent};
use winit::platform::scancode::PhysicalKeyExtScancode;

use super::scale::Area;

/// How far a touchpad scrolls for one notch of a wheel.
const PIXELS_PER_NOTCH: f64 = 20.0;

#[derive(Clone)]
pub struct Controls {
    keyboard: Keyboard,
    pointer: Pointer,
    held: BTreeSet<u16>,
    /// Parts of a notch that are yet to be sent, to the right and up.
    scrolled: [f64; 2],
}

impl Controls {
    pub fn new() -> (Self, [(layout::Device, Device); 2]) {
        let ((keyboard, keys), (pointer, pointing)) = (Keyboard::new(), Pointer::new());
        let controls = Self {
            keyboard,
            pointer,
            held: BTreeSet::new(),
            scrolled: [0.0; 2],
        };
        (
            controls,
            [
                (layout::Device::Keyboard, keys),
                (layout::Device::Pointer, pointing),
            ],
        )
    }

    /// `picture` is where the guest's screen lies in the window.
    pub(super) fn handle(&mut self, event: &WindowEvent, picture: Area) {
        match *event {
            WindowEvent::KeyboardInput { ref event, .. } => {
                // On both X11 and Wayland these are Linux's key codes.
                if let Some(Ok(code)) = event.physical_key.to_scancode().map(u16::try_from) {
                    self.key(code, event.state.is_pressed());
                }
            }
            WindowEvent::Focused(false) => {
                for code in mem::take(&mut self.held) {
                    self.keyboard.key(code, false);
                }
            }
            WindowEvent::CursorMoved { position, .. } => {
                // The cast takes what lies outside the picture to its edge.
                let along = |at: f64, start: usize, len: usize| {
                    ((at - start as f64 + 0.5) / len as f64 * f64::from(AXIS_MAX)) as u16
                };
                self.pointer.move_to(
                    along(position.x, picture.left, picture.width),
                    along(position.y, picture.top, picture.height),
                );
            }
            WindowEvent::MouseInput { state, button, .. } => {
                let button = match button {
                    MouseButton::Left => Button::Left,
                    MouseButton::Right => Button::Right,
                    MouseButton::Middle => Button::Middle,
                    MouseButton::Back => Button::Back,
                    MouseButton::Forward => Button::Forward,
                    MouseButton::Other(_) => return,
                };
                self.pointer.button(button, state.is_pressed());
            }
            WindowEvent::MouseWheel { delta, .. } => self.scroll(delta),
            _ => {}
        }
    }

    /// The host's repeats are left out.
    fn key(&mut self, code: u16, pressed: bool) {
        let changed = match pressed {
            true => self.held.insert(code),
            false => self.held.remove(&code),
        };
        if changed {
            self.keyboard.key(code, pressed);
        }
    }

    fn scroll(&mut self, delta: MouseScrollDelta) {
        let (left, up) = match delta {
            MouseScrollDelta::LineDelta(x, y) => (x.into(), y.into()),
            MouseScrollDelta::PixelDelta(by) => (by.x / PIXELS_PER_NOTCH, by.y / PIXELS_PER_NOTCH),
        };
        let total = [self.scrolled[0] - left, self.scrolled[1] + up];
        self.scrolled = total.map(f64::fract);
        self.pointer.scroll(total[0] as i32, total[1] as i32);
    }
}
