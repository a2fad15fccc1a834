//! The descriptors that the guest keeps a device holding.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use redline_abi::spec::Class;
use rustix::io::Errno;

pub struct Budget {
    most: usize,
    used: Arc<AtomicUsize>,
}

/// The right to hold one descriptor.
pub struct Permit(Arc<AtomicUsize>);

pub struct OpenFile {
    pub file: File,
    /// The bytes that have been written since the host was last told to write the file out.
    pub unsent: AtomicU64,
    _permit: Permit,
}

impl Budget {
    pub fn new(most: usize) -> Self {
        let used = Arc::default();
        Self { most, used }
    }

    pub fn take(&self, class: Class) -> Result<Permit, Errno> {
        let most = match class {
            Class::Interactive => self.most,
            Class::BestEffort => self.most - self.most / 8,
        };
        let one_more = |used| (used < most).then_some(used + 1);
        (self.used.fetch_update(SeqCst, SeqCst, one_more)).map_err(|_| Errno::NFILE)?;
        Ok(Permit(self.used.clone()))
    }
}

impl Permit {
    pub fn hold(self, file: OwnedFd) -> Arc<OpenFile> {
        Arc::new(OpenFile {
            file: file.into(),
            unsent: 0.into(),
            _permit: self,
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
