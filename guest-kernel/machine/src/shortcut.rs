//! A cheaper way into the stub, for hosts on which `syscall` stays in ring 3.
//!
//! There the jump to the stub's page is a page fault, for which the host walks the page tables. A
//! breakpoint costs less. So every address space gets a page with `int3` on it, at an address that
//! no task can map, and `syscall` jumps there.

use core::cell::{Cell, RefCell};

use crate::stub::entry;
use crate::{Context, Cpu, Frame, Global, Mapping, Page, PageTable, Permissions, USER_END};

pub const ADDRESS: u64 = USER_END;

/// The physical address of the page, if it is in use.
pub static PAGE: Global<Cell<Option<u64>>> = Global::new(Cell::new(None));

/// Whether this is such a host.
pub static STAYS_IN_RING_3: Global<Cell<bool>> = Global::new(Cell::new(false));

/// Has a task make a system call, to see which kind of host this is.
pub fn init(cpu: &mut Cpu) {
    const CODE: Page = Page(1);
    const INT3_SYSCALL: [u8; 3] = [0xcc, 0x0f, 0x05];
    let frame = Frame::zeroed().expect("there is memory at boot");
    frame.write(0, &INT3_SYSCALL);
    let mapping = Mapping {
        frame: frame.clone(),
        permissions: Permissions::CODE,
    };
    let mut table = PageTable::new(drop).expect("there is memory at boot");
    table.map(CODE, mapping).expect("there is memory at boot");

    let mut task = Context::default();
    task.registers.rip = CODE.address() + 1;
    cpu.run(&RefCell::new(task), &RefCell::new(table), None);
    STAYS_IN_RING_3.set(cpu.last_entry() == entry::PAGE_FAULT);
    if STAYS_IN_RING_3.get() && !crate::unikernel::is_on() {
        PAGE.set(Some(frame.into_address()));
    }
}
