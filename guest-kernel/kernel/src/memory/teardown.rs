//! Freeing an address space that no program will run in again.
//!
//! It takes many steps, and whoever began it may not get the CPU for a long time. So reclaim
//! takes those steps too, before it takes anything from the living.

use super::space::EVERYTHING;
use super::{AddressSpace, MEMORY};
use crate::prelude::*;
use crate::sched::checkpoint;

impl AddressSpace {
    /// Gives up this reference, and frees the memory in steps if it was the last.
    pub async fn release(self: Rc<Self>) {
        if Rc::strong_count(&self) == 1 {
            self.clear().await;
        }
    }

    /// Frees all memory. No program may run here again.
    pub async fn clear(self: &Rc<Self>) {
        MEMORY
            .abandoned
            .borrow_mut()
            .insert(Rc::as_ptr(self).addr(), self.clone());
        while !self.clear_some() {
            checkpoint().await;
        }
    }

    /// Takes one step. Returns whether all is gone.
    fn clear_some(self: &Rc<Self>) -> bool {
        if let Some(area) = self.first_area_in(EVERYTHING) {
            self.areas.borrow_mut().remove(area.pages);
            return false;
        }
        let done = self.table.borrow_mut().clear_some();
        if done {
            MEMORY
                .abandoned
                .borrow_mut()
                .remove(&Rc::as_ptr(self).addr());
        }
        done
    }
}

/// Takes one step in a space that is being cleared, or in a disposal. Returns whether there was one.
pub(super) fn help() -> bool {
    let space = MEMORY.abandoned.borrow().values().next().cloned();
    space.map(|space| space.clear_some()).is_some() || super::disposal::help()
}
