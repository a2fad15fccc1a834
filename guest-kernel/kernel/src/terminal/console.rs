//! The console: a terminal whose other side is the monitor's own.

use redline_abi::spec::Class;

use super::{Terminal, WindowSize};
use crate::fs::character_device;
use crate::fs::pipe::Pipe;
use crate::prelude::*;
use crate::sched::{self, Stop};

static CONSOLE: Global<RefCell<Option<Rc<Console>>>> = Global::new(RefCell::new(None));

struct Console {
    terminal: Rc<Terminal>,
    keyboard: Rc<Pipe>,
    screen: Rc<Pipe>,
    /// A size that the terminal has not been given yet.
    new_size: Cell<Option<WindowSize>>,
}

/// The console, if there is one.
pub fn terminal() -> Option<Rc<Terminal>> {
    CONSOLE
        .borrow()
        .as_ref()
        .map(|console| console.terminal.clone())
}

/// Makes the console, and the task that carries its bytes. That is interactive, so Ctrl-C works
/// under any load.
pub fn start(size: WindowSize, keyboard: Rc<Pipe>, screen: Rc<Pipe>) -> Rc<Terminal> {
    let terminal = Terminal::new(character_device((5, 1)), size);
    let console = Rc::new(Console {
        terminal: terminal.clone(),
        keyboard,
        screen,
        new_size: Cell::new(None),
    });
    CONSOLE.replace(Some(console.clone()));
    sched::spawn_kernel_task(Class::Interactive, async move { console.serve().await });
    terminal
}

pub fn resize(size: WindowSize) {
    if let Some(console) = &*CONSOLE.borrow() {
        console.new_size.set(Some(size));
        console.terminal.changed.wake_all();
    }
}

/// Sends all output on, whatever room there is for it.
pub fn flush() {
    if let Some(console) = &*CONSOLE.borrow() {
        console
            .screen
            .push(&console.terminal.take_output(usize::MAX));
    }
}

impl Console {
    async fn serve(&self) {
        let (terminal, mut typed) = (&self.terminal, Vec::new());
        loop {
            let has_output = terminal.discipline.borrow().pending_output() > 0;
            if let Some(size) = self.new_size.take() {
                terminal.resize(size).await;
            } else if has_output && self.screen.has_room(PAGE_SIZE) {
                self.screen.push(&terminal.take_output(4 * PAGE_SIZE));
            } else if !typed.is_empty() && terminal.discipline.borrow().has_input_room() {
                let taken = terminal.receive(&typed).await;
                typed.drain(..taken);
            } else if typed.is_empty() && !terminal.hung_up.get() && self.keyboard.can_read() {
                typed = self.keyboard.take_bytes();
                if typed.is_empty() {
                    terminal.hang_up();
                }
            } else {
                let _tickets = [
                    &terminal.changed,
                    &self.keyboard.changed,
                    &self.screen.changed,
                ]
                .map(|queue| queue.join());
                sched::suspend(Stop::Slept).await;
            }
            sched::checkpoint().await;
        }
    }
}
