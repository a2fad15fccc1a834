//! What page tables hold, and what they give back.

use std::sync::Mutex;

use redline_machine::hosted::with_machine;
use redline_machine::{
    Frame, Mapping, Page, PageTable, Permissions, USER_END, free_frames, table_frames,
};

fn code(frame: &Frame) -> Mapping {
    Mapping {
        frame: frame.clone(),
        permissions: Permissions::CODE,
    }
}

#[test]
fn an_entry_holds_a_reference_until_it_is_replaced_or_unmapped() {
    with_machine(|| {
        let [first, second] = [(); 2].map(|()| Frame::zeroed().unwrap());
        let mut table = PageTable::new(drop).unwrap();
        table.map(Page(7), code(&first)).unwrap();
        assert_eq!(first.references(), 2);
        table.map(Page(7), code(&second)).unwrap();
        assert_eq!((first.references(), table.mapped()), (1, 1));
        assert_eq!(table.get(Page(7)).unwrap().frame, second);
        table.unmap(Page(7));
        assert_eq!((second.references(), table.mapped()), (1, 0));
        assert!(table.is_vacant(Page(7)));
    });
}

#[test]
fn a_page_with_no_permissions_keeps_its_frame() {
    with_machine(|| {
        let frame = Frame::zeroed().unwrap();
        let mut table = PageTable::new(drop).unwrap();
        table.map(Page(1), code(&frame)).unwrap();
        table.protect(Page(1), Permissions::default());
        let mapping = table.get(Page(1)).unwrap();
        assert_eq!(mapping.permissions, Permissions::default());
        assert_eq!(mapping.frame, frame);
    });
}

#[test]
fn dropped_tables_give_back_every_frame_and_number() {
    static RELEASED: Mutex<Vec<u64>> = Mutex::new(Vec::new());
    with_machine(|| {
        let before = (free_frames(), table_frames());
        let mut table = PageTable::new(|number| RELEASED.lock().unwrap().push(number)).unwrap();
        for page in [Page(0), Page(512), Page::containing(USER_END - 1)] {
            table.map(page, code(&Frame::zeroed().unwrap())).unwrap();
        }
        table.set_swap_entry(Page(1), 42).unwrap();
        assert_eq!((table.tables(), table_frames()), (8, before.1 + 8));
        drop(table);
        assert_eq!((free_frames(), table_frames()), before);
        assert_eq!(*RELEASED.lock().unwrap(), [42]);
    });
}

#[test]
#[should_panic(expected = "not the task's")]
fn nothing_can_be_mapped_beyond_a_tasks_addresses() {
    with_machine(|| {
        let mut table = PageTable::new(drop).unwrap();
        let _ = table.map(Page::containing(USER_END), code(&Frame::zeroed().unwrap()));
    });
}
