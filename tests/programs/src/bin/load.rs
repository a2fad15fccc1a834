//! A CPU load that follows the steps on its command line, and prints what it saw as JSON.
//!
//! | step | does |
//! |---|---|
//! | `sleep=S`, `spin=S` | sleeps or spins for S seconds |
//! | `tick=S` | wakes every 10 ms for S seconds, and measures how late |
//! | `twins=S` | spins for S seconds in each of two threads |
//! | `line` | copies one line from standard input to standard output |

use std::time::Duration;
use std::{env, thread};

use redline_test_programs::{now, sleep_until, sys};

const TICK: Duration = Duration::from_millis(10);

fn main() {
    let mut busy = Duration::ZERO..Duration::ZERO;
    let mut delays = Vec::new();
    for step in env::args().skip(1) {
        let (name, seconds) = step.split_once('=').unwrap_or((&step, "0"));
        let length = Duration::from_secs_f64(seconds.parse().expect("a step takes seconds"));
        match name {
            "sleep" => thread::sleep(length),
            "line" => copy_line(),
            "twins" => thread::scope(|scope| {
                let end = now() + length;
                let spin = move || while now() < end {};
                scope.spawn(spin);
                spin();
            }),
            "spin" => {
                busy = now()..now() + length;
                while now() < busy.end {}
            }
            "tick" => {
                // Filling it now keeps page faults out of the measurement.
                delays = vec![Duration::MAX; length.div_duration_f64(TICK) as usize];
                busy = now()..now() + length;
                for (tick, delay) in (1..).zip(&mut delays) {
                    let due = busy.start + TICK * tick;
                    sleep_until(due).unwrap();
                    *delay = now() - due;
                }
            }
            _ => panic!("unknown step {step}"),
        }
    }
    delays.sort();
    let percentile = |percent: usize| {
        let rank = (delays.len() * percent).div_ceil(100);
        rank.checked_sub(1)
            .map_or(0, |index| delays[index].as_micros())
    };
    println!(
        r#"{{"busy_from":{},"busy_until":{},"p50_us":{},"p99_us":{},"max_us":{}}}"#,
        busy.start.as_secs_f64(),
        busy.end.as_secs_f64(),
        percentile(50),
        percentile(99),
        percentile(100),
    );
}

/// Reads no further than the line, so that the next program finds the rest.
fn copy_line() {
    let mut byte = 0u8;
    while byte != b'\n' {
        assert_eq!(sys!(libc::SYS_read, 0, &raw mut byte, 1), Ok(1));
        print!("{}", char::from(byte));
    }
}
