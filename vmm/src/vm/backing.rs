//! The thread that has the host back the guest's fresh memory, so that no vCPU stands still for it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{io, thread};

use kvm_ioctls::{IoEventAddress, NoDatamatch, VmFd};
use redline_abi::layout::{BACKING_DONE, BACKING_KICK, BACKING_WANTED, HIGH_RAM_START, PAGE_SIZE};
use vm_memory::GuestMemoryMmap;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EventFd};

use super::page_tables::LARGE_PAGE;
use super::words::with_word;
use crate::sandbox::{self, Role};

pub fn start(vm: &VmFd, memory: GuestMemoryMmap) -> io::Result<()> {
    let kick = EventFd::new(EFD_CLOEXEC)?;
    vm.register_ioevent(&kick, &IoEventAddress::Mmio(BACKING_KICK), NoDatamatch)?;
    let work = move || {
        redline_devices::give_way();
        sandbox::confine(Role::Device);
        let mut done = HIGH_RAM_START;
        while kick.read().is_ok() {
            done = back(&memory, done);
        }
    };
    thread::Builder::new()
        .name("backing".into())
        .spawn(work)
        .map(drop)
}

/// Goes on from `done` as far as the guest wants, and returns how far that is.
fn back(memory: &GuestMemoryMmap, mut done: u64) -> u64 {
    while with_word(memory, BACKING_WANTED, |word| word.load(Acquire)) > Some(done) {
        for page in (done..done + LARGE_PAGE).step_by(PAGE_SIZE) {
            // This counts as a write, and yet keeps what the guest may have put there.
            let touch = |word: &AtomicU64| word.compare_exchange(0, 0, Relaxed, Relaxed);
            if with_word(memory, page, touch).is_none() {
                return done;
            }
        }
        done += LARGE_PAGE;
        with_word(memory, BACKING_DONE, |word| word.store(done, Release));
    }
    done
}

#[cfg(test)]
mod tests {
    use redline_abi::layout::LOW_RAM;
    use vm_memory::{Bytes, GuestAddress};

    use super::*;

    #[test]
    fn backing_keeps_the_contents_and_ends_with_the_memory() {
        let ranges = [(LOW_RAM.start, 2), (HIGH_RAM_START, 3)];
        let ranges = ranges.map(|(at, pages)| (GuestAddress(at), pages * LARGE_PAGE as usize));
        let memory = GuestMemoryMmap::from_ranges(&ranges).unwrap();
        let word = |at| memory.read_obj::<u64>(GuestAddress(at)).unwrap();
        memory
            .write_obj(7u64, GuestAddress(HIGH_RAM_START))
            .unwrap();
        for (wanted, pages) in [(HIGH_RAM_START + 1, 1), (u64::MAX, 3)] {
            memory
                .write_obj(wanted, GuestAddress(BACKING_WANTED))
                .unwrap();
            let end = HIGH_RAM_START + pages * LARGE_PAGE;
            assert_eq!(
                [back(&memory, HIGH_RAM_START), word(BACKING_DONE)],
                [end; 2]
            );
        }
        assert_eq!(word(HIGH_RAM_START), 7);
    }
}
