//! The stack that a program starts with, as the System V ABI lays it out.

use linux_raw_sys::auxvec::*;
use redline_machine::{Page, USER_END};

use super::elf::{Loaded, Segment};
use super::{Invocation, Thread};
use crate::memory::AddressSpace;
use crate::prelude::*;

/// What the auxiliary vector describes.
pub struct Layout {
    pub program: Loaded,
    pub loader: Option<Loaded>,
    pub vdso: Page,
}

/// Fills a stack from the top down.
struct Stack<'a> {
    space: &'a Rc<AddressSpace>,
    pointer: u64,
}

impl Stack<'_> {
    async fn push(&mut self, bytes: &[u8]) -> Result<u64> {
        self.pointer -= bytes.len() as u64;
        self.space
            .write(self.pointer, bytes)
            .await
            .map_err(|_| E2BIG)?;
        Ok(self.pointer)
    }

    /// Returns their addresses, and a null after them. Fresh stack is zero, which ends each string.
    async fn push_strings(&mut self, strings: &[Vec<u8>]) -> Result<Vec<u64>> {
        let mut addresses = vec![0; strings.len() + 1];
        for (index, string) in strings.iter().enumerate().rev() {
            self.pointer -= 1;
            addresses[index] = self.push(string).await?;
            crate::sched::checkpoint().await;
        }
        Ok(addresses)
    }
}

/// Writes the stack, which ends at [`USER_END`], and returns the stack pointer.
pub async fn build(
    thread: &Thread,
    space: &Rc<AddressSpace>,
    invocation: &Invocation,
    layout: Layout,
) -> Result<u64> {
    const HWCAP2_FSGSBASE: u64 = 1 << 1;
    let mut stack = Stack {
        space,
        pointer: USER_END - 8,
    };
    let path = stack
        .push_strings(core::slice::from_ref(&invocation.path))
        .await?[0];
    let environment = stack.push_strings(&invocation.environment).await?;
    let arguments = stack.push_strings(&invocation.arguments).await?;
    space.strings.set([
        stack.pointer,
        environment
            .first()
            .copied()
            .filter(|&first| first != 0)
            .unwrap_or(path),
        path,
    ]);
    let platform = stack.push(b"x86_64\0").await?;
    let mut seed = [0; 16];
    thread.system.random.fill(&mut seed);
    let seed = stack.push(&seed).await?;

    let Layout {
        program,
        loader,
        vdso,
    } = layout;
    let who = thread.own_credentials();
    let auxiliary = [
        (AT_SYSINFO_EHDR, vdso.address()),
        (AT_MINSIGSTKSZ, super::signal::frame_size()),
        (AT_PAGESZ, PAGE),
        (AT_CLKTCK, Nanos::from_secs(1).0 / super::TICK.0),
        (AT_PHDR, program.segments_address),
        (AT_PHENT, size_of::<Segment>() as u64),
        (AT_PHNUM, program.segment_count.into()),
        (AT_BASE, loader.map_or(0, |loader| loader.bias)),
        (AT_FLAGS, 0),
        (AT_ENTRY, program.entry),
        (AT_UID, who.uid.real.0.into()),
        (AT_EUID, who.uid.effective.0.into()),
        (AT_GID, who.gid.real.0.into()),
        (AT_EGID, who.gid.effective.0.into()),
        (AT_SECURE, who.is_set_id().into()),
        (AT_RANDOM, seed),
        (AT_HWCAP2, HWCAP2_FSGSBASE),
        (AT_EXECFN, path),
        (AT_PLATFORM, platform),
        (AT_NULL, 0),
    ];
    let mut words = vec![invocation.arguments.len() as u64];
    words.extend(arguments.into_iter().chain(environment));
    words.extend(
        auxiliary
            .into_iter()
            .flat_map(|(key, value)| [key.into(), value]),
    );
    let size = words.as_bytes().len() as u64;
    stack.pointer = ((stack.pointer - size) & !15) + size;
    stack.push(words.as_bytes()).await
}
