//! Memory: who gets frames, what each process sees, and what goes to swap (§4).

mod area;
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
pub use fault::{Fault, Touch};
use redline_abi::boot::Disabled;
use redline_policy::memory::Mechanisms;
pub use shared::SharedMemory;
pub use space::{AddressSpace, Counts, Placement};
pub use supply::{
    available, count_reclaimed, fits_in_memory, frame, has_room_for_task, make_room,
    make_room_for_disk, protection, reserved_frame, take_spare_room,
};
pub use swap::{free_slots, total_slots};
pub use user::UserPtr;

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
