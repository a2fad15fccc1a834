//! An editor's saves (§8.3): `save FILE COUNT` writes 30 KB over FILE and syncs it, about once a
//! second, and prints when each save began and how long it took as JSON.

use std::fs::File;
use std::io::{self, Write};
use std::time::Duration;
use std::{env, thread};

use redline_test_programs::now;

fn main() -> io::Result<()> {
    let [_, path, count] = &env::args().collect::<Vec<_>>()[..] else {
        panic!("usage: save FILE COUNT");
    };
    let mut random = fastrand::Rng::with_seed(1);
    let (mut starts, mut millis) = (Vec::new(), Vec::new());
    for _ in 0..count.parse().expect("a number") {
        // A steady beat could fall in step with write-back.
        thread::sleep(Duration::from_millis(random.u64(500..1000)));
        let before = now();
        let mut file = File::create(path)?;
        file.write_all(&[b'x'; 30_000])?;
        file.sync_all()?;
        starts.push(before.as_secs_f64());
        millis.push((now() - before).as_secs_f64() * 1e3);
    }
    println!(r#"{{"save_at":{starts:?},"save_ms":{millis:?}}}"#);
    Ok(())
}
