//! Memory: who gets frames, what each process sees, and what goes to swap (§4).

mod area;
mod disposal;
mod fault;
mod reclaim;
mod shared;
mod slots;
mod space;
mod supply;
mod swap;
mod sweep;
mod teardown;
mod user;
pub mod vdso;

pub use area::{Area, Backing, Mapper, PageSource};
pub use disposal::dispose;
pub use fault::{Fault, Touch};
use redline_abi::boot::Disabled;
use redline_policy::memory::Mechanisms;
pub use shared::SharedMemory;
pub use space::{AddressSpace, Counts, EVERYTHING, Placement};
pub use supply::{
    available, count_reclaimed, fits_in_memory, frame, has_room_for_record, has_room_for_task,
    make_room, make_room_for_buffer, make_room_for_disk, protection, reserved_frame,
    take_spare_room,
};
pub use swap::{free_slots, total_slots};
pub use user::UserPtr;

use crate::process::{Pid, table};

/// `swap` is the bytes of the disk that pages may be written to.
pub fn init(disabled: Disabled, swap: core::ops::Range<u64>) {
    supply::init(Mechanisms {
        protection: !disabled.memory,
        reserve: !disabled.reserve,
        speed_bumps: !disabled.speed_bump,
    });
    swap::init(swap);
    vdso::init();
    reclaim::start();
}

/// Unmaps the pages of a source from index `first` on in every process, because it has been cut
/// short.
pub async fn discard_everywhere(source: *const (), first: u64) {
    let mut last = Pid::INIT;
    while let Some(process) = table::process_after(last) {
        last = process.pid;
        if let Some(space) = process.space() {
            space.discard_from(source, first).await;
        }
    }
}
