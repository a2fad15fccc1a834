//! What holds for any mix of requests.

use fastrand::Rng;
use redline_abi::spec::Class;
use redline_abi::time::{Instant, Nanos};
use redline_policy::io::{Direction, Discipline, Request};

use crate::simulator::*;

/// Neighbours and overlaps are common.
fn random_request(random: &mut Rng) -> Request {
    let start = random.u64(..64) * 256;
    let len = random.choice([1, 8, 256, 256, 1024, 5000]).unwrap();
    let mut request = interactive(random.u32(..4), random.u8(..8), start..start + len);
    request.tag.background = random.bool();
    request.class = random
        .choice([Class::Interactive, Class::BestEffort])
        .unwrap();
    request.direction = random.choice([Direction::Read, Direction::Write]).unwrap();
    request
}

fn level(request: &Request) -> u8 {
    match request.class {
        Class::Interactive => request.tag.priority,
        Class::BestEffort => 8,
    }
}

#[test]
fn every_sector_is_served_once_even_under_endless_urgent_load() {
    for seed in 0..100 {
        let mut random = Rng::with_seed(seed);
        let disciplines = [Discipline::Redline, Discipline::Conventional];
        let mut disk = Disk::new(disciplines[seed as usize % 2]);
        let mut hog = [Stream::new(9, Some(0), 4)];
        let mut tokens = Vec::new();
        for _ in 0..50 {
            tokens.push(disk.submit(random_request(&mut random)));
            if random.u8(..8) == 0 {
                let waiter = random_request(&mut random);
                disk.scheduler.promote(disk.now, waiter.sectors, waiter.tag);
            }
            run(&mut disk, &mut hog, Nanos(random.u64(..2)));
        }
        // Fifty requests have at most 450 slices, and a level gets one every 300 ms or so.
        run(&mut disk, &mut hog, Nanos::from_secs(135));
        assert!(tokens.iter().all(|&t| disk.is_done(t)), "seed {seed}");
    }
}

#[test]
fn transfers_are_short_and_only_the_starved_go_first_and_seldom() {
    let mut rescues = 0;
    for seed in 0..100 {
        let mut random = Rng::with_seed(seed);
        let mut disk = Disk::new(Discipline::Redline);
        let mut last_rescue: Option<Instant> = None;
        for _ in 0..300 {
            if random.u8(..5) < 2 {
                disk.submit(random_request(&mut random));
            }
            let waiting = disk.requests.iter().map(|progress| &progress.request);
            let top = waiting.filter(|r| !r.sectors.is_empty()).map(level).min();
            let (now, transfer) = (disk.now, disk.step());
            assert_eq!(transfer.is_some(), top.is_some(), "seed {seed}");
            let Some(transfer) = transfer else { continue };
            assert!(time_for(&transfer.sectors) <= SLICE, "seed {seed}");

            let served = &disk.requests[transfer.pieces[0].token];
            if Some(level(&served.request)) > top {
                let limit = match served.request.class {
                    Class::Interactive => 250,
                    Class::BestEffort => 1000,
                } << u8::from(served.request.tag.background);
                assert!(
                    now - served.arrived >= Nanos::from_millis(limit),
                    "seed {seed}"
                );
                let spaced = |last| now - last >= Nanos::from_millis(100);
                assert!(last_rescue.replace(now).is_none_or(spaced), "seed {seed}");
                rescues += 1;
            }
        }
    }
    assert!(rescues > 100);
}
