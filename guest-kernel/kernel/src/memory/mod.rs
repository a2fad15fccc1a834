//! Memory: who gets frames, and what each process sees.

mod area;
mod fault;
mod shared;
mod space;
mod supply;
mod user;
pub mod vdso;

pub use area::{Area, Backing, Mapper, PageSource};
pub use fault::{Fault, Touch};
pub use shared::SharedMemory;
pub use space::{AddressSpace, Placement};
pub use supply::{available, frame, make_room, make_room_for_disk, reserved_frame};
pub use user::UserPtr;

pub fn init() {
    vdso::init();
}
