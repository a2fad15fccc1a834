//! Telling the scheduler who waits for whom, so that it can lend a reservation to a helper.

pub use redline_policy::cpu::{Helper, Wait};

use super::account::scheduler_quietly;
use super::{Account, Task};
use crate::prelude::*;

/// Who is at one end of a pipe or a socket: the process that last used it.
#[derive(Clone, Default)]
pub struct Party(Cell<Option<Helper>>);

impl Party {
    /// The current task is using this end.
    pub fn claim(&self) {
        self.0.set(Some(current_account().as_helper()));
    }

    /// Takes it to be whoever `other` is, as a new connection is its listener's.
    pub fn follow(&self, other: &Self) {
        self.0.set(other.0.get());
    }

    /// Who it is, unless that is the current task's own process. If no one else has used this end,
    /// and it matters, `guess` is asked.
    pub fn find(&self, guess: impl FnOnce() -> Option<Helper>) -> Option<Helper> {
        let account = current_account();
        let known = (self.0.get())
            .filter(|&it| it != account.as_helper() && scheduler_quietly().exists(it));
        if known.is_some() || !scheduler_quietly().can_lend(account.id) {
            return known;
        }
        guess().inspect(|&helper| self.0.set(Some(helper)))
    }
}

fn current_account() -> Rc<Account> {
    let account = Task::current().with_data(|task| task.account.clone());
    account.expect("a running task has work")
}

/// The current task has sent `helper` something that it may answer.
pub fn note_request(helper: Helper) {
    scheduler_quietly().note_request(current_account().id, helper, now());
}

/// The current task has received something from `helper`.
pub fn note_reply(helper: Helper) {
    scheduler_quietly().note_reply(current_account().id, helper);
}

/// For as long as it exists, it says what its task waits for whenever that sleeps.
pub struct Waiting(Task);

impl Waiting {
    pub fn begin(wait: Wait) -> Self {
        let waiting = Self(Task::current());
        waiting.change(Some(wait));
        waiting
    }

    pub fn change(&self, wait: Option<Wait>) {
        self.0.with_data(|task| task.wait = wait);
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.change(None);
    }
}
