//! The layout of an address space, and what its pages hold.

use fastrand::Rng;
use redline_machine::{Page, Permissions, free_frames};

use super::run;
use crate::memory::{
    AddressSpace, Area, AreaFlags, Backing, EVERYTHING, LOWEST_PAGE, Placement, SharedMemory,
};
use crate::prelude::*;

const CEILING: Page = Page(1 << 20);
const WRITABLE: Permissions = Area::READ_WRITE;

fn areas(space: &AddressSpace) -> Vec<Area> {
    let after = |area: &Area| space.first_area_in(area.pages.end..EVERYTHING.end);
    core::iter::successors(space.first_area_in(EVERYTHING), after).collect()
}

fn layout(space: &AddressSpace) -> Vec<(u64, u64)> {
    let bounds = |area: &Area| (area.pages.start.0, area.pages.end.0);
    areas(space).iter().map(bounds).collect()
}

async fn map(space: &AddressSpace, placement: Placement, count: u64) -> Result<Page> {
    space.map(placement, count, WRITABLE, None).await
}

async fn peek(space: &Rc<AddressSpace>, page: u64) -> Result<u8> {
    let mut byte = [0];
    space.read(page * PAGE, &mut byte).await.and(Ok(byte[0]))
}

#[test]
fn an_area_goes_where_its_placement_says() {
    use Placement::*;
    run(async || {
        let space = AddressSpace::new(CEILING).unwrap();
        let below = |pages| Ok(Page(CEILING.0 - pages));
        assert_eq!(map(&space, Placement::ANYWHERE, 4).await, below(4));
        assert_eq!(map(&space, Near(Page(100)), 4).await, Ok(Page(100)));
        assert_eq!(map(&space, Near(Page(103)), 4).await, below(8));
        assert_eq!(map(&space, Exactly(Page(103)), 4).await, Err(EEXIST));
        assert_eq!(map(&space, Over(Page(103)), 4).await, Ok(Page(103)));
        assert_eq!(map(&space, Over(Page(0)), 1).await, Err(EPERM));
        assert_eq!(map(&space, Over(EVERYTHING.end), 1).await, Err(ENOMEM));
        assert_eq!(map(&space, Low(Page(0)), 1).await, Ok(Page((1 << 19) - 1)));
        let too_many = map(&space, Placement::ANYWHERE, CEILING - LOWEST_PAGE).await;
        assert_eq!(too_many, Err(ENOMEM));
    });
}

#[test]
fn parts_of_a_source_join_only_in_their_order() {
    run(async || {
        let space = AddressSpace::new(CEILING).unwrap();
        let whole = Backing::new(SharedMemory::new(8, None), true);
        for (page, first) in [(100, 0), (102, 2), (104, 1)] {
            let backing = Some(Backing {
                first,
                ..whole.clone()
            });
            let mapped = space.map(Placement::Exactly(Page(page)), 2, WRITABLE, backing);
            mapped.await.unwrap();
        }
        assert_eq!(layout(&space), [(100, 104), (104, 106)]);
        space.unmap(Page(101)..Page(102)).await.unwrap();
        space.write(102 * PAGE, &[7]).await.unwrap();
        assert_eq!(peek(&space, 105).await, Ok(7));
    });
}

#[test]
fn a_stack_grows_down_but_keeps_a_gap() {
    run(async || {
        let space = AddressSpace::new(CEILING).unwrap();
        for page in [100, 1000] {
            map(&space, Placement::Exactly(Page(page)), 1)
                .await
                .unwrap();
        }
        assert_eq!(peek(&space, 999).await, Err(EFAULT));
        let flagged = space.set_flag(Page(1000)..Page(1001), AreaFlags::GROWS_DOWN, true);
        flagged.await.unwrap();
        assert_eq!(peek(&space, 101 + 255).await, Err(EFAULT));
        assert_eq!(peek(&space, 101 + 256).await, Ok(0));
        assert_eq!(layout(&space), [(100, 101), (357, 1001)]);
    });
}

#[test]
fn a_child_has_its_own_copy_of_all_but_shared_pages() {
    run(async || {
        let parent = AddressSpace::new(CEILING).unwrap();
        let shared = Some(Backing::new(SharedMemory::new(1, None), true));
        let mapped = parent.map(Placement::Exactly(Page(100)), 1, WRITABLE, shared);
        mapped.await.unwrap();
        map(&parent, Placement::Exactly(Page(101)), 3)
            .await
            .unwrap();
        parent.write(100 * PAGE, &[1; 4 * PAGE_SIZE]).await.unwrap();
        for (page, flag) in [(102, AreaFlags::WIPE_ON_FORK), (103, AreaFlags::DONT_FORK)] {
            let flagged = parent.set_flag(Page(page)..Page(page + 1), flag, true);
            flagged.await.unwrap();
        }
        let child = parent.fork().await.unwrap();
        parent.write(100 * PAGE, &[2; 4 * PAGE_SIZE]).await.unwrap();
        for (page, seen) in (100..).zip([Ok(2), Ok(1), Ok(0), Err(EFAULT)]) {
            assert_eq!(peek(&child, page).await, seen, "page {page}");
        }
    });
}

/// For each page that is mapped, its permissions and its first byte.
type Model = BTreeMap<u64, (Permissions, u8)>;

/// The pages that the random changes begin in. They lie in two page tables.
const WINDOW: Range<u64> = 490..530;
const LONGEST: u64 = 8;

async fn change_at_random(random: &mut Rng, space: &Rc<AddressSpace>, model: &mut Model) {
    let (start, count) = (random.u64(WINDOW), random.u64(1..=LONGEST));
    let (numbers, pages) = (start..start + count, Page(start)..Page(start + count));
    let choices = [
        WRITABLE,
        WRITABLE,
        Permissions::CODE,
        Permissions::default(),
    ];
    let permissions = random.choice(choices).unwrap();
    match random.u8(..8) {
        0 | 1 => {
            let mapped = space.map(Placement::Over(pages.start), count, permissions, None);
            assert_eq!(mapped.await, Ok(pages.start));
            model.extend(numbers.map(|page| (page, (permissions, 0))));
        }
        2 => {
            space.unmap(pages).await.unwrap();
            model.retain(|page, _| !numbers.contains(page));
        }
        3 => {
            let expected = { numbers }.try_for_each(|page| {
                model.get_mut(&page).ok_or(ENOMEM)?.0 = permissions;
                Ok(())
            });
            assert_eq!(space.protect(pages, permissions).await, expected);
        }
        4 => {
            space.discard(pages).await;
            model.range_mut(numbers).for_each(|(_, page)| page.1 = 0);
        }
        5 => {
            let to = random.u64(WINDOW);
            if to != start
                && let Some(page) = model.remove(&start)
            {
                let (from, over) = (pages.start..pages.start + 1, Placement::Over(Page(to)));
                assert_eq!(space.remap(from, 1, Some(over)).await, Ok(Page(to)));
                model.insert(to, page);
            }
        }
        _ => {
            for page in numbers {
                let byte = random.u8(1..);
                let writable = model.get_mut(&page).filter(|page| page.0.write);
                let expected = writable.map(|page| page.1 = byte).ok_or(EFAULT);
                assert_eq!(space.write(page * PAGE, &[byte]).await, expected);
            }
        }
    }
}

async fn assert_agrees(space: &Rc<AddressSpace>, model: &Model, seed: u64) {
    let mut runs: Vec<(Range<Page>, Permissions)> = Vec::new();
    for (&page, &(permissions, _)) in model {
        match runs.last_mut() {
            Some((pages, same)) if pages.end.0 == page && *same == permissions => pages.end.0 += 1,
            _ => runs.push((Page(page)..Page(page + 1), permissions)),
        }
    }
    let found = areas(space)
        .into_iter()
        .map(|it| (it.pages, it.permissions));
    assert_eq!(found.collect::<Vec<_>>(), runs, "seed {seed}");
    let accessible = model.values().filter(|page| page.0.read).count();
    assert_eq!(space.size(), accessible, "seed {seed}");
    for page in WINDOW.start..WINDOW.end + LONGEST {
        let readable = model.get(&page).filter(|page| page.0.read);
        let expected = readable.map(|page| page.1).ok_or(EFAULT);
        assert_eq!(
            peek(space, page).await,
            expected,
            "seed {seed}, page {page}"
        );
    }
}

#[test]
fn random_changes_and_forks_agree_with_a_model_and_leak_no_frame() {
    run(async || {
        let free = free_frames();
        for seed in 0..10 {
            let mut random = Rng::with_seed(seed);
            let mut family = vec![(AddressSpace::new(CEILING).unwrap(), Model::new())];
            for round in 1..200 {
                let index = random.usize(..family.len());
                let (space, model) = &mut family[index];
                change_at_random(&mut random, space, model).await;
                assert_agrees(space, model, seed).await;
                if round % 50 == 0 {
                    let child = (space.fork().await.unwrap(), model.clone());
                    family.push(child);
                }
            }
        }
        super::settle().await;
        assert_eq!(free_frames(), free);
    });
}
