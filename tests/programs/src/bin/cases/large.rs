//! Cases that take too long on an emulated CPU.

use std::fs;

use crate::scratch::*;
use crate::support::*;

cases![folder];

fn folder() {
    enter("large-folder");
    let name = |number| format!("entry number {number:05}");
    (0..50_000).for_each(|number| fs::write(name(number), "").unwrap());
    show!(listing(".").into_iter().eq((0..50_000).map(name)));
    show!(describe(&name(49_999)), describe(&name(50_000)));
    (0..50_000)
        .step_by(10)
        .for_each(|number| fs::remove_file(name(number)).unwrap());
    (1..50_000)
        .step_by(100)
        .for_each(|n| fs::rename(name(n), name(n + 50_000)).unwrap());
    let names = listing(".");
    show!(names.len(), names.first(), names.last());
}
