//! Checking and loading the guest kernel.

use std::borrow::Cow;
use std::fs::File;
use std::io::{Cursor, Read};
use std::path::Path;

use linux_loader::loader::{self, KernelLoader};
use redline_abi::{SIGNATURE, SIGNATURE_SECTION, layout};
use vm_memory::{GuestAddress, GuestMemoryMmap};

use crate::builtin;
use crate::elf::Elf;
use crate::failure::{Context, Result, fail};

const REMEDY: &str = "leave out --kernel, or use the guest.elf from `redline-vmm export DIR`";
/// No more of a file is read. This leaves ample room for debugging information.
const MAX_FILE_SIZE: u64 = 64 << 20;

/// An ELF file that speaks this monitor's interface.
pub struct Kernel(Cow<'static, [u8]>);

impl Kernel {
    /// Reads the kernel at `path`, or else takes the built-in one.
    pub fn open(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else {
            return Self::check("the built-in kernel", builtin::KERNEL.into());
        };
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_SIZE).read_to_end(&mut bytes))
            .cannot_so(format_args!("read the kernel {}", path.display()), REMEDY)?;
        Self::check(&path.to_string_lossy(), bytes.into())
    }

    /// The kernel that only makes round trips through the stub.
    pub fn bare() -> Result<Self> {
        Self::check("the bare kernel", builtin::BARE_KERNEL.into())
    }

    fn check(name: &str, bytes: Cow<'static, [u8]>) -> Result<Self> {
        let Some(elf) = Elf::parse(&*bytes) else {
            fail!("{name} is not a Redline kernel, nor any x86-64 ELF file; {REMEDY}");
        };
        match elf.section(SIGNATURE_SECTION) {
            None => fail!("{name} is not a Redline kernel, or not all of one; {REMEDY}"),
            Some(signature) if signature != SIGNATURE => {
                fail!("{name} is a kernel from another version of Redline; {REMEDY}")
            }
            Some(_) if !elf.fits(layout::KERNEL, layout::KERNEL_SPACE.start) => {
                fail!("{name} is not linked for the guest's memory layout; {REMEDY}")
            }
            Some(_) => Ok(Self(bytes)),
        }
    }

    /// Returns the entry point.
    pub(super) fn load(&self, memory: &GuestMemoryMmap) -> Result<GuestAddress> {
        let loaded = loader::Elf::load(memory, None, &mut Cursor::new(&*self.0), None);
        Ok(loaded.cannot_so("load the kernel", REMEDY)?.kernel_load)
    }
}
