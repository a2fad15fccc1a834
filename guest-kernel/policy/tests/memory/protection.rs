//! Protected working sets, with simulated address spaces that know when each page was really used.

use fastrand::Rng;
use redline_abi::spec::Class::{self, BestEffort, Interactive};
use redline_abi::time::{Instant, Nanos};
use redline_policy::constants::OLD_AGE;
use redline_policy::memory::{Clock, Fate, ReclaimLevel};

const PAGES: usize = 24;

#[derive(Clone, Copy)]
struct Page {
    accessed: bool,
    used: Instant,
}

struct Space {
    /// Its owner's π, while that is interactive.
    protection: Option<Nanos>,
    clock: Clock,
    hand: usize,
    pages: [Option<Page>; PAGES],
}

/// Who is reclaiming, and how far it has got.
#[derive(Clone, Copy)]
struct Effort {
    class: Class,
    level: ReclaimLevel,
    fruitless: u32,
}

impl Effort {
    fn new(class: Class, level: ReclaimLevel, fruitless: u32) -> Self {
        Self {
            class,
            level,
            fruitless,
        }
    }

    fn random(random: &mut Rng) -> Self {
        let class = random.choice([Interactive, BestEffort]).unwrap();
        let level = random.choice([
            ReclaimLevel::Old,
            ReclaimLevel::Recent,
            ReclaimLevel::Protected,
        ]);
        Self::new(class, level.unwrap(), random.u32(..3))
    }
}

impl Space {
    fn full(protection: Option<Nanos>) -> Self {
        let now = Instant(0);
        let mut space = Self {
            protection,
            clock: Clock::new(now),
            hand: 0,
            pages: [None; PAGES],
        };
        (0..PAGES).for_each(|page| space.touch(page, now));
        space
    }

    fn touch(&mut self, page: usize, now: Instant) {
        self.pages[page] = Some(Page {
            accessed: true,
            used: now,
        });
    }

    fn resident(&self) -> Vec<usize> {
        (0..PAGES)
            .filter(|&page| self.pages[page].is_some())
            .collect()
    }

    /// Sweeps up to `count` pages. Returns how long each evicted one had lain unused, and its fate.
    fn sweep(&mut self, effort: Effort, count: usize, now: Instant) -> Vec<(Nanos, Fate)> {
        let Effort {
            class,
            level,
            fruitless,
        } = effort;
        let Some(sweep) = self
            .clock
            .sweep(self.protection, level, class, fruitless, now)
        else {
            return Vec::new();
        };
        let start = if sweep.restart { 0 } else { self.hand };
        self.hand = PAGES.min(start + count);
        self.clock.advance(self.hand == PAGES, now);
        let judge = |entry: &mut Option<Page>| {
            let fate = sweep.judge(std::mem::take(&mut entry.as_mut()?.accessed));
            let page = entry.take_if(|_| fate != Fate::Stay)?;
            Some((now - page.used, fate))
        };
        self.pages[start..self.hand]
            .iter_mut()
            .filter_map(judge)
            .collect()
    }
}

fn random_protection(random: &mut Rng) -> Option<Nanos> {
    (random.u8(..3) > 0).then(|| Nanos::from_millis(random.u64(1..4000)))
}

/// Interleaves uses, class changes and partial sweeps, and shows `check` each eviction.
fn for_each_eviction(mut check: impl FnMut(Option<Nanos>, Effort, Nanos, Fate)) {
    for seed in 0..100 {
        let mut random = Rng::with_seed(seed);
        let mut spaces = [(); 4].map(|()| Space::full(random_protection(&mut random)));
        let mut now = Instant(0);
        for _ in 0..3000 {
            let longest_pause = random.choice([1, 1, 10, 100, 1000]).unwrap();
            now = now + Nanos::from_millis(random.u64(..longest_pause));
            let space = &mut spaces[random.usize(..4)];
            match random.u8(..100) {
                0..2 => space.protection = random_protection(&mut random),
                2..80 => space.touch(random.usize(..PAGES), now),
                _ => {
                    let effort = Effort::random(&mut random);
                    for (age, fate) in space.sweep(effort, random.usize(1..=PAGES), now) {
                        check(space.protection, effort, age, fate);
                    }
                }
            }
        }
    }
}

#[test]
fn only_an_interactive_last_resort_takes_a_page_used_within_pi() {
    let (mut expired, mut seized) = (0, 0);
    for_each_eviction(|protection, effort, age, _| match protection {
        Some(period) if age < period => {
            assert_eq!(
                (effort.class, effort.level),
                (Interactive, ReclaimLevel::Protected)
            );
            seized += 1;
        }
        Some(_) => expired += usize::from(effort.class == BestEffort),
        None => {}
    });
    assert!(expired > 1000 && seized > 1000, "{expired} and {seized}");
}

#[test]
fn the_first_rung_takes_only_old_pages() {
    let mut taken = 0;
    for_each_eviction(|protection, effort, age, _| {
        if protection.is_none() && effort.level == ReclaimLevel::Old {
            assert!(age >= OLD_AGE, "{age:?}");
            taken += 1;
        }
    });
    assert!(taken > 1000, "{taken}");
}

#[test]
fn bumps_mark_what_aggressive_interactive_reclaim_takes_from_best_effort() {
    let mut bumps = 0;
    for_each_eviction(|protection, effort, _, fate| {
        let due = protection.is_none()
            && effort.class == Interactive
            && effort.level != ReclaimLevel::Old;
        assert_eq!(fate == Fate::EvictAndBump, due);
        bumps += usize::from(due);
    });
    assert!(bumps > 1000, "{bumps}");
}

#[test]
fn expired_pages_go_within_three_periods_and_the_working_set_stays() {
    for seed in 0..100 {
        let mut random = Rng::with_seed(seed);
        let millis = random.u64(500..5000);
        let mut space = Space::full(Some(Nanos::from_millis(millis)));
        let working_set: Vec<_> = (0..PAGES).filter(|_| random.bool()).collect();
        for now in (0..3 * millis).step_by(10) {
            let now = Instant(0) + Nanos::from_millis(now);
            let effort = Effort {
                class: BestEffort,
                ..Effort::random(&mut random)
            };
            space.sweep(effort, random.usize(1..8), now);
            for &page in &working_set {
                assert!(space.pages[page].is_some(), "seed {seed}");
                space.touch(page, now);
            }
        }
        assert_eq!(space.resident(), working_set, "seed {seed}");
    }
}

#[test]
fn a_best_effort_task_cannot_keep_its_pages_by_touching_them() {
    let (mut space, now) = (Space::full(None), Instant(0));
    let taken = [0, 1, 2].map(|fruitless| {
        (0..PAGES).for_each(|page| space.touch(page, now));
        space
            .sweep(
                Effort::new(Interactive, ReclaimLevel::Recent, fruitless),
                PAGES,
                now,
            )
            .len()
    });
    assert_eq!(taken, [0, 0, PAGES]);
}
