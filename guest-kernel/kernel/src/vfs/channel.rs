//! Files that lead to another process, which is the helper of whoever waits on them.

use super::{Access, Caller, File};
use crate::prelude::*;
use crate::sched::{self, Helper, Party, Wait, Waiting};

/// The two ends of a pipe or a connection, as seen from one of them.
pub struct Channel {
    pub near: Rc<Party>,
    pub far: Rc<Party>,
    /// It was accepted. What it sends are replies, and it is not kept waiting by a client that has
    /// nothing to ask.
    pub is_server: bool,
}

/// One read or write on a channel.
pub struct Exchange {
    direction: Access,
    /// The helper, unless this is the server's end.
    helper: Option<Helper>,
    _waiting: Option<Waiting>,
}

impl File {
    /// Notes that `caller` begins to read or write, and whom it waits for if it has to.
    pub fn begin_exchange(&self, caller: &dyn Caller, direction: Access) -> Option<Exchange> {
        let Channel {
            near,
            far,
            is_server,
        } = self.ops.channel(direction)?;
        near.claim();
        let opposite = direction.complement();
        let is_far_end = |file: &Self| {
            file.ops
                .channel(opposite)
                .is_some_and(|it| Rc::ptr_eq(&it.near, &far))
        };
        let helper = far.find(|| caller.find_relative(&is_far_end))?;
        let is_kept_waiting = !is_server || direction == Access::WRITE;
        Some(Exchange {
            direction,
            helper: (!is_server).then_some(helper),
            _waiting: is_kept_waiting.then(|| Waiting::begin(Wait::For(helper))),
        })
    }
}

impl Exchange {
    /// It has moved so many bytes.
    pub fn end(this: Option<Self>, len: usize) {
        match this
            .filter(|_| len > 0)
            .and_then(|it| Some((it.direction, it.helper?)))
        {
            Some((Access::READ, helper)) => sched::note_reply(helper),
            Some((_, helper)) => sched::note_request(helper),
            None => {}
        }
    }
}
