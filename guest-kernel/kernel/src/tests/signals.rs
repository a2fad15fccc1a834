//! Which signals are pending, in what order they come, and what they do.

use linux_raw_sys::general::*;

use super::run;
use crate::prelude::*;
use crate::signal::{
    Action, Effect, Pending, ProcessSignals, SigInfo, SigSet, Signal, ThreadSignals,
};

fn signal(number: u32) -> Signal {
    Signal::new(number).unwrap()
}

fn send(pending: &Pending, number: u32, sender: u32) -> Result {
    pending.add(
        SigInfo::from_process(signal(number), Pid(sender), Uid(0)),
        u64::MAX,
    )
}

/// Takes all signals in the order of delivery, each with its sender.
fn drain(pending: &Pending) -> Vec<(u32, u64)> {
    core::iter::from_fn(|| pending.take(pending.set().first()?))
        .map(|info| (info.signal.number(), info.fields[0]))
        .collect()
}

fn handled_by(handler: u64) -> Action {
    Action {
        handler,
        mask: SigSet(u64::MAX),
        ..Action::default()
    }
}

#[test]
fn faults_come_first_then_low_numbers_and_only_real_time_signals_queue() {
    run(async || {
        let pending = Pending::default();
        let numbers = [40, SIGTERM, 35, SIGSEGV, 40, SIGTERM, SIGHUP, 40];
        for (sender, number) in (0..).zip(numbers) {
            send(&pending, number, sender).unwrap();
        }
        let expected = [
            (SIGSEGV, 3),
            (SIGHUP, 6),
            (SIGTERM, 1),
            (35, 2),
            (40, 0),
            (40, 4),
            (40, 7),
        ];
        assert_eq!(drain(&pending), expected);
        assert_eq!(pending.set(), SigSet(0));
    });
}

#[test]
fn a_full_queue_still_takes_a_signal_that_is_not_pending() {
    run(async || {
        let pending = Pending::default();
        let taken = (0..2000).take_while(|_| send(&pending, 40, 0).is_ok());
        assert_eq!(taken.count(), 1024);
        assert_eq!(send(&pending, 40, 0), Err(EAGAIN));
        assert_eq!(send(&pending, SIGKILL, 0), Ok(()));
        assert_eq!(pending.set().first(), Some(Signal::KILL));
    });
}

#[test]
fn a_discard_reaches_every_thread_and_spares_what_comes_later() {
    run(async || {
        let process = ProcessSignals::default();
        let [early, late] = <[ThreadSignals; 2]>::default();
        for pending in [
            &process.pending,
            early.pending(&process),
            late.pending(&process),
        ] {
            for number in [SIGTSTP, SIGCONT, SIGTERM] {
                send(pending, number, 1).unwrap();
            }
        }
        process.discard(SigSet::STOPPING);
        send(early.pending(&process), SIGTSTP, 2).unwrap();
        process.discard(Signal::CONT.into());
        assert_eq!(drain(early.pending(&process)), [(SIGTERM, 1), (SIGTSTP, 2)]);
        assert_eq!(drain(late.pending(&process)), [(SIGTERM, 1)]);
        assert_eq!(drain(&process.pending), [(SIGTERM, 1)]);

        send(late.pending(&process), SIGCONT, 3).unwrap();
        process.discard(Signal::CONT.into());
        assert_eq!(drain(late.pending(&process)), []);
    });
}

#[test]
fn fork_keeps_handlers_and_exec_only_what_is_ignored() {
    use Effect::*;
    run(async || {
        let parent = ProcessSignals::default();
        let effects = |of: &ProcessSignals| {
            [SIGINT, SIGTERM, SIGTSTP, SIGCHLD].map(|number| of.effect(signal(number)))
        };
        assert!(effects(&parent) == [Kill, Kill, Stop, Nothing]);
        parent.set_action(Signal::INT, handled_by(1));
        parent.set_action(signal(SIGTERM), handled_by(0x1000));
        send(&parent.pending, SIGTERM, 1).unwrap();
        let child = parent.inherit();
        assert!(effects(&child) == [Nothing, Handle, Stop, Nothing]);
        assert_eq!(child.pending(), SigSet(0));
        child.reset_handlers();
        assert!(effects(&child) == [Nothing, Kill, Stop, Nothing]);
        assert_eq!(parent.caught(), signal(SIGTERM).into());
    });
}

#[test]
fn no_mask_blocks_kill_or_stop() {
    let (process, thread) = (ProcessSignals::default(), ThreadSignals::default());
    let most = !(SigSet::from(Signal::KILL) | signal(SIGSTOP).into());
    process.set_action(Signal::INT, handled_by(0x1000));
    assert_eq!(process.action(Signal::INT).mask, most);
    thread.set_mask(Signal::INT.into());
    thread.set_mask_for_call(SigSet(u64::MAX));
    assert_eq!(thread.mask(), most);
    assert!(thread.restore_mask() && !thread.restore_mask());
    assert_eq!(thread.mask(), Signal::INT.into());
}
