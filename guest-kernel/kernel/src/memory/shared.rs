//! Memory that several processes can map, with no file behind it.

use super::PageSource;
use crate::prelude::*;

/// Pages that start as zeros, and exist once they are touched.
pub struct SharedMemory {
    frames: RefCell<BTreeMap<u64, Frame>>,
    pages: u64,
}

impl SharedMemory {
    pub fn new(pages: u64) -> Rc<Self> {
        Rc::new(Self {
            frames: RefCell::default(),
            pages,
        })
    }

    pub fn from_frames(frames: Vec<Frame>) -> Rc<Self> {
        Rc::new(Self {
            pages: frames.len() as u64,
            frames: RefCell::new((0..).zip(frames).collect()),
        })
    }
}

impl PageSource for SharedMemory {
    fn resident(&self, index: u64) -> Option<Frame> {
        self.frames.borrow().get(&index).cloned()
    }

    fn fetch(&self, index: u64) -> Boxed<'_, Frame> {
        Box::pin(async move {
            ensure(index < self.pages, ENXIO)?;
            let frame = super::frame().await?;
            Ok(self
                .frames
                .borrow_mut()
                .entry(index)
                .or_insert(frame)
                .clone())
        })
    }
}
