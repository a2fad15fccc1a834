//! A progress bar on standard error while many files are added, if that is a terminal.

use std::cell::RefCell;
use std::fmt::Display;

use indicatif::{ProgressBar, ProgressStyle};

use crate::failure;

/// What a stage counts, and how many there will be.
#[derive(Clone, Copy)]
pub enum Amount {
    UnknownFiles,
    Files(u64),
    Bytes(u64),
}

impl Amount {
    /// Less than this takes too short a time to show.
    fn is_large(self, done: u64) -> bool {
        match self {
            Self::UnknownFiles => done >= 2000,
            Self::Files(total) => total >= 2000,
            Self::Bytes(total) => total >= 64 << 20,
        }
    }

    fn bar(self) -> ProgressBar {
        let (total, template) = match self {
            Self::UnknownFiles => (0, "{msg}: {human_pos}"),
            Self::Files(total) => (total, "{msg}: {bar:30} {human_pos}/{human_len}"),
            Self::Bytes(total) => (total, "{msg}: {bar:30} {bytes}/{total_bytes}"),
        };
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        ProgressBar::new(total).with_style(style)
    }
}

struct Stage {
    label: &'static str,
    amount: Amount,
    done: u64,
    /// Dropping it clears it.
    bar: Option<ProgressBar>,
}

thread_local! {
    static STAGE: RefCell<Option<Stage>> = const { RefCell::new(None) };
}

/// Does `work`, which calls [`advance`] as it goes.
pub fn during<T>(label: &'static str, amount: Amount, work: impl FnOnce() -> T) -> T {
    let outer = STAGE.replace(Some(Stage {
        label,
        amount,
        done: 0,
        bar: None,
    }));
    let result = work();
    STAGE.set(outer);
    result
}

pub fn advance(count: u64) {
    STAGE.with_borrow_mut(|stage| {
        let Some(stage) = stage else { return };
        stage.done += count;
        if stage.amount.is_large(stage.done) {
            let new = || stage.amount.bar().with_message(stage.label);
            stage.bar.get_or_insert_with(new).set_position(stage.done);
        }
    });
}

/// Writes a message clear of the bar.
pub fn say(message: impl Display) {
    STAGE.with_borrow(
        |stage| match stage.as_ref().and_then(|stage| stage.bar.as_ref()) {
            Some(bar) => bar.suspend(|| failure::say(message)),
            None => failure::say(message),
        },
    );
}
