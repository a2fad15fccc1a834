//! The console: a terminal whose other side is the monitor's own.

use redline_abi::boot::WindowSize;
use redline_abi::spec::Class;

use crate::pipe::Pipe;
use crate::prelude::*;
use crate::sched::{self, Stop};
use crate::terminal::{self, Terminal, Terminals};

pub(super) struct Console {
    terminal: Rc<Terminal>,
    keyboard: Rc<Pipe>,
    screen: Rc<Pipe>,
    /// A size that the terminal has not been given yet.
    new_size: Cell<Option<WindowSize>>,
}

impl Console {
    /// Makes the console, and the task that carries its bytes. That is interactive, so Ctrl-C works
    /// under any load.
    pub fn start(
        all: &'static Terminals,
        size: WindowSize,
        keyboard: Rc<Pipe>,
        screen: Rc<Pipe>,
    ) -> Rc<Self> {
        let terminal = all
            .console
            .get_or_init(|| Terminal::new(all, terminal::CONSOLE, size))
            .clone();
        let console = Rc::new(Self {
            terminal,
            keyboard,
            screen,
            new_size: Cell::new(None),
        });
        let served = console.clone();
        sched::spawn_kernel_task(Class::Interactive, async move { served.serve().await });
        console
    }

    pub fn resize(&self, size: WindowSize) {
        self.new_size.set(Some(size));
        self.terminal.changed.wake_all();
    }

    /// Sends all output on, whatever room there is for it.
    pub fn flush(&self) {
        self.screen.push(&self.terminal.take_output(usize::MAX));
    }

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
                let _entries = [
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
