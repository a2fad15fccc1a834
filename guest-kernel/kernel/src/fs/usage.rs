//! A file is either run as a program or open for writing, never both.

use super::Place;
use crate::prelude::*;

/// What a file is in use for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Running,
    Writing,
}

/// The present use of a file on the disk, if any.
#[derive(Default)]
pub struct Use(RefCell<Weak<Purpose>>);

impl Place {
    /// Keeps the file from the other purpose for as long as the result is held.
    pub fn use_for(&self, purpose: Purpose) -> Result<Rc<Purpose>> {
        let Ok(file) = self.on_disk() else {
            return Ok(Rc::new(purpose));
        };
        let present = file
            .usage()
            .0
            .borrow()
            .upgrade()
            .unwrap_or_else(|| Rc::new(purpose));
        ensure(*present == purpose, ETXTBSY)?;
        file.usage().0.replace(Rc::downgrade(&present));
        Ok(present)
    }
}
