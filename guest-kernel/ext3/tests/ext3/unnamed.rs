//! Files that are made without a name.

use redline_ext3::Error;

use crate::image::Image;
use crate::machine::{Machine, ROOT, poll, run};

#[test]
fn a_crash_frees_the_files_that_were_not_linked() {
    let image = Image::formatted("-b 1024", 4 << 20);
    let machine = Machine::mount(&image);
    let (volume, before) = (machine.volume(), machine.volume().usage());
    let files = [(); 3].map(|()| machine.create_unnamed(ROOT).unwrap());
    for file in files {
        assert_eq!(volume.cached_inode(file).unwrap().links, 0);
        machine.extend(file, 0, 2048).unwrap();
    }
    run(volume.link(&machine, ROOT, b"kept", files[1])).unwrap();
    run(volume.commit(&machine)).unwrap();

    let (ours, theirs) = (image.copy(), image.copy());
    theirs.recover();
    for crashed in [ours, theirs] {
        let next = Machine::mount(&crashed);
        let after = next.volume().usage();
        assert_eq!(after.free_inodes, before.free_inodes - 1);
        assert_eq!(after.free_blocks, before.free_blocks - 2);
        assert_eq!(next.read_file("kept", 0).len(), 2048);
        next.unmount_and_check();
    }
}

#[test]
fn only_a_file_that_never_had_a_name_gets_a_first_one() {
    let image = Image::formatted("-b 1024", 4 << 20);
    let machine = Machine::mount(&image);
    let (volume, file) = (machine.volume(), machine.create_unnamed(ROOT).unwrap());
    let link = |name: &[u8], number| run(volume.link(&machine, ROOT, name, number));
    assert_eq!(link(b"lost+found", file), Err(Error::Exists));
    assert_eq!(link(b"once", file), Ok(()));
    run(volume.unlink(&machine, ROOT, b"once")).unwrap();
    assert_eq!(link(b"twice", file), Err(Error::NotFound));

    let half_freed = machine.create_unnamed(ROOT).unwrap();
    machine.fragment(half_freed);
    assert!(poll(Box::pin(volume.release(&machine, half_freed)).as_mut()).is_pending());
    assert_eq!(link(b"late", half_freed), Err(Error::NotFound));
    machine.unmount_and_check();
}

#[test]
fn a_file_that_is_linked_during_a_truncation_stays_an_orphan_until_its_end() {
    let image = Image::formatted("-b 1024", 4 << 20);
    let machine = Machine::mount(&image);
    let (volume, file) = (machine.volume(), machine.create_unnamed(ROOT).unwrap());
    machine.fragment(file);
    assert!(poll(Box::pin(volume.set_size(&machine, file, 1000)).as_mut()).is_pending());
    run(volume.link(&machine, ROOT, b"file", file)).unwrap();
    run(volume.commit(&machine)).unwrap();

    let crashed = image.copy();
    let next = Machine::mount(&crashed);
    let inode = run(next.volume().inode(&next, next.open("file"))).unwrap();
    assert_eq!((inode.links, inode.sectors), (1, 2));
    next.unmount_and_check();
}
