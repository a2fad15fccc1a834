//! Bounds on the pages of objects that outlive their makers, which no kill frees.

use crate::prelude::*;

/// A number of pages. It may be a part of a larger one, which then binds too.
pub struct Quota {
    limit: Cell<usize>,
    used: Cell<usize>,
    whole: Option<Rc<Quota>>,
}

/// Pages that count against a quota until this is dropped.
pub struct Charge(Rc<Quota>, usize);

impl Quota {
    pub fn new(limit: usize, whole: Option<Rc<Self>>) -> Rc<Self> {
        Rc::new(Self {
            limit: Cell::new(limit),
            used: Cell::new(0),
            whole,
        })
    }

    pub fn limit(&self) -> usize {
        let whole = self
            .whole
            .as_ref()
            .map_or(usize::MAX, |whole| whole.limit());
        self.limit.get().min(whole)
    }

    /// It cannot go below what is in use.
    pub fn set_limit(&self, limit: usize) -> Result {
        ensure(limit >= self.used(), EINVAL).map(|()| self.limit.set(limit))
    }

    pub fn used(&self) -> usize {
        self.used.get()
    }

    pub fn room(&self) -> usize {
        let own = self.limit.get() - self.used();
        self.whole
            .as_ref()
            .map_or(own, |whole| own.min(whole.room()))
    }

    pub fn charge(self: &Rc<Self>, pages: usize) -> Result<Charge> {
        let mut charge = Charge(self.clone(), 0);
        charge.set(pages).and(Ok(charge))
    }
}

impl Charge {
    /// Makes it so many pages. It can always shrink.
    pub fn set(&mut self, pages: usize) -> Result {
        ensure(pages.saturating_sub(self.1) <= self.0.room(), ENOSPC)?;
        for quota in core::iter::successors(Some(&self.0), |quota| quota.whole.as_ref()) {
            quota.used.update(|used| used - self.1 + pages);
        }
        self.1 = pages;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        _ = self.set(0);
    }
}
