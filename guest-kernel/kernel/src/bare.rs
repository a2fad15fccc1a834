//! A kernel that does nothing but resume a task, whose every other instruction is `syscall`. The
//! benchmarks time it, to learn what the stub alone costs. Its one argument is the count of trips.

#![no_std]
#![no_main]

use core::cell::RefCell;

use redline_abi::boot::Config;
use redline_machine::{Boot, Context, Frame, Mapping, Page, PageTable, Permissions, Trap};

const CODE: Page = Page(0x400);
/// `syscall`, and a jump back to it.
const LOOP: [u8; 4] = [0x0f, 0x05, 0xeb, 0xfc];

redline_machine::entry!(main);

fn main(Boot { mut cpus, config }: Boot) -> ! {
    let trips = Config::decode(&config)
        .and_then(|config| str::from_utf8(config.arguments.first()?).ok()?.parse().ok());
    let frame = Frame::zeroed().expect("there is memory");
    frame.write(0, &LOOP);
    let permissions = Permissions::CODE;
    let mut table = PageTable::new(drop).expect("there is memory");
    let mapped = table.map(CODE, Mapping { frame, permissions });
    mapped.expect("there is memory");

    let (table, task) = (RefCell::new(table), RefCell::<Context>::default());
    task.borrow_mut().registers.rip = CODE.address();
    for _ in 0..trips.unwrap_or(0u32) {
        assert_eq!(cpus[0].run(&task, &table, None), Trap::Syscall);
    }
    redline_machine::power_off()
}
