//! Each rule by itself, and the paper's workloads.

use redline_abi::spec::{Class, Spec};
use redline_abi::time::Nanos;
use redline_policy::constants::ANTICIPATION;
use redline_policy::io::{Direction, Discipline, Request, priority};

use crate::simulator::*;

fn nine_readers() -> Vec<Stream> {
    let reader = |n| Stream::new(n, None, 40);
    (1..=9).map(reader).collect()
}

#[test]
fn priority_is_the_specs_or_follows_the_period() {
    let both = |millis, io_priority| {
        let spec = Spec {
            class: Class::Interactive,
            budget: Nanos::from_millis(1),
            period: Nanos::from_millis(millis),
            inherit: false,
            revocable: false,
            protection: None,
            io_priority,
            cpus: 1,
        };
        [false, true].map(|background| priority(&spec, background))
    };
    assert_eq!(both(30, None), [0, 4]);
    assert_eq!(both(100, None), [2, 6]);
    assert_eq!(both(12_800, None), [3, 7]);
    assert_eq!(both(30, Some(5)), [5, 5]);
}

#[test]
fn class_then_priority_then_turns_then_the_elevator() {
    let requests = [
        best_effort(1, 900..908),
        best_effort(2, 100..108),
        best_effort(3, 108..116),
        interactive(4, 7, 0..8),
        interactive(5, 1, 300..308),
        interactive(5, 1, 400..408),
        interactive(6, 1, 700..708),
    ];
    let order = |discipline| {
        let mut disk = Disk::new(discipline);
        requests.iter().for_each(|r| _ = disk.submit(r.clone()));
        disk.drain()
    };
    let expected: [&[usize]; 6] = [&[4], &[6], &[5], &[3], &[1, 2], &[0]];
    assert_eq!(order(Discipline::Redline), expected);
    let expected: [&[usize]; 6] = [&[3], &[1, 2], &[4], &[5], &[6], &[0]];
    assert_eq!(order(Discipline::Conventional), expected);
}

#[test]
fn promotion_raises_only_what_overlaps_and_lowers_nothing() {
    let mut disk = Disk::new(Discipline::Redline);
    disk.submit(best_effort(1, 92..100));
    disk.submit(best_effort(1, 100..108));
    disk.submit(interactive(2, 3, 500..508));
    disk.submit(interactive(3, 0, 200..208));
    let waiter = interactive(4, 2, 0..0).tag;
    disk.scheduler.promote(disk.now, 100..300, waiter);
    assert_eq!(disk.drain(), [[3], [1], [2], [0]]);
}

#[test]
fn reads_go_on_while_the_disk_cannot_write() {
    let mut disk = Disk::new(Discipline::Redline);
    disk.submit(Request {
        direction: Direction::Write,
        ..interactive(1, 0, 0..8)
    });
    disk.submit(best_effort(2, 8..16));
    let mut next = |can_write| Some(disk.scheduler.next(disk.now, can_write)?.sectors);
    assert_eq!([next(false), next(false)], [Some(8..16), None]);
    assert_eq!(next(true), Some(0..8));
}

#[test]
fn a_player_is_next_beside_starved_readers_and_interactive_bombs() {
    for bombs in [0, 4] {
        let mut disk = Disk::new(Discipline::Redline);
        let mut streams = nine_readers();
        let bomb = |n| Stream::new(n, Some(2), 8);
        streams.extend((20..20 + bombs).map(bomb));
        for at in 0..200 {
            run(&mut disk, &mut streams, Nanos::from_millis(300));
            let read = disk.submit(interactive(10, 0, at * 256..at * 256 + 256));
            // Bombs starve the readers, and a rescue may then be due.
            (0..1 + bombs.min(1)).for_each(|_| _ = disk.step());
            assert!(disk.is_done(read), "read {at} beside {bombs} bombs");
        }
        assert!(bombs > 0 || streams.iter().all(|stream| stream.finished > 200));
    }
}

#[test]
fn best_effort_alone_is_as_fast_as_the_control() {
    let [redline, control] = [Discipline::Redline, Discipline::Conventional].map(|discipline| {
        let mut streams = nine_readers();
        run(
            &mut Disk::new(discipline),
            &mut streams,
            Nanos::from_secs(60),
        );
        streams.iter().map(|stream| stream.finished).sum::<usize>() as f64
    });
    assert!(control * 524_288.0 / 60.0 > 0.9 * RATE as f64, "{control}");
    assert!(redline > 0.98 * control, "{redline} against {control}");
}

#[test]
fn equals_share_evenly_however_much_they_queue() {
    let mut streams =
        [(1, 1), (2, 1), (3, 100)].map(|(owner, depth)| Stream::new(owner, Some(2), depth));
    let mut disk = Disk::new(Discipline::Redline);
    run(&mut disk, &mut streams, Nanos::from_secs(30));
    let finished = streams.map(|stream| stream.finished);
    assert!(
        finished.iter().all(|n| n.abs_diff(finished[0]) <= 1),
        "{finished:?}"
    );
}

#[test]
fn each_kind_is_served_at_its_starvation_limit() {
    let background = |mut request: Request| {
        (request.tag.background, request.direction) = (true, Direction::Write);
        request
    };
    let (iact, be) = (interactive(2, 7, 0..8), best_effort(2, 0..8));
    for (discipline, request, millis) in [
        (Discipline::Redline, iact.clone(), 250),
        (Discipline::Redline, background(iact), 500),
        (Discipline::Redline, be.clone(), 1000),
        (Discipline::Redline, background(be.clone()), 2000),
        (Discipline::Conventional, be.clone(), 500),
        (Discipline::Conventional, background(be), 5000),
    ] {
        let mut disk = Disk::new(discipline);
        let mut hog = [Stream::new(1, Some(0), 2)];
        run(&mut disk, &mut hog, Nanos(1));
        let (token, since) = (disk.submit(request), disk.now);
        while !disk.is_done(token) {
            run(&mut disk, &mut hog, Nanos(1));
        }
        let waited = (disk.now - since).0 / 1_000_000;
        assert!(
            (millis..millis + 60).contains(&waited),
            "{waited} for {millis}"
        );
    }
}

#[test]
fn a_starved_backlog_gets_a_small_steady_share() {
    let mut streams = nine_readers();
    streams.push(Stream::new(10, Some(0), 4));
    let mut disk = Disk::new(Discipline::Redline);
    run(&mut disk, &mut streams, Nanos::from_secs(60));
    let interactive = streams.pop().unwrap().finished as f64 * 524_288.0 / 60.0;
    assert!(interactive > 0.8 * RATE as f64, "{interactive}");
    assert!(streams.iter().map(|stream| stream.finished).sum::<usize>() > 100);
}

/// An interactive task reads 200 blocks, each a millisecond after it has the last, beside a best-effort
/// reader. Gives the time that it takes, and how many transfers the other has meanwhile.
fn dependent_reads(mut disk: Disk) -> (Nanos, usize) {
    let (mut neighbour, mut others) = (Stream::new(1, None, 40), 0);
    for block in 0..200 {
        let read = disk.submit(interactive(2, 0, block * 512..(block + 1) * 512));
        while !disk.is_done(read) {
            neighbour.feed(&mut disk);
            disk.step();
            others += usize::from(!disk.is_done(read));
        }
        match disk.step() {
            Some(_) => others += 1,
            None => disk.now = disk.now + Nanos::from_millis(1),
        }
    }
    (Nanos(disk.now.0), others)
}

#[test]
fn a_disk_that_seeks_waits_for_the_next_interactive_read_but_starves_no_one() {
    let (kept, rescued) = dependent_reads(Disk::seeking(Discipline::Redline));
    let (shared, interleaved) = dependent_reads(Disk::new(Discipline::Redline));
    assert!(kept.0 * 4 < shared.0, "{kept:?} against {shared:?}");
    assert!(
        (1..8).contains(&rescued) && interleaved == 200,
        "{rescued} {interleaved}"
    );
}

#[test]
fn it_waits_only_for_a_moment_and_only_with_work_that_no_interactive_task_awaits() {
    let after_a_read = |discipline, request| {
        let mut disk = Disk::seeking(discipline);
        disk.submit(interactive(1, 0, 0..8));
        disk.step();
        disk.submit(request);
        disk
    };
    let mut write_back = interactive(2, 4, 900..908);
    write_back.tag.background = true;
    for patient in [best_effort(2, 900..908), write_back] {
        let mut disk = after_a_read(Discipline::Redline, patient.clone());
        assert!(disk.step().is_none());
        assert_eq!(
            disk.scheduler.retry_at(disk.now),
            Some(disk.now + ANTICIPATION)
        );
        disk.now = disk.now + ANTICIPATION;
        assert!(disk.step().is_some());

        let mut disk = after_a_read(Discipline::Redline, patient.clone());
        disk.scheduler
            .promote(disk.now, 900..908, interactive(3, 7, 0..0).tag);
        assert!(disk.step().is_some());
        assert!(
            after_a_read(Discipline::Conventional, patient)
                .step()
                .is_some()
        );
    }
    assert!(
        after_a_read(Discipline::Redline, interactive(2, 7, 900..908))
            .step()
            .is_some()
    );
}
