//! No system call, however wrong, harms the kernel or the player.

use std::env;
use std::time::Duration;

use redline_images::stats::Playback;
use redline_tests::{CLIP, Guest, is_emulated, patience, program};

fn setting(name: &str, usual: u64) -> u64 {
    env::var(name).map_or(usual, |value| value.parse().unwrap())
}

#[test]
fn seeded_bad_calls_leave_the_kernel_and_the_player_running() {
    let seed = setting("REDLINE_GARBAGE_SEED", 1);
    let calls = setting(
        "REDLINE_GARBAGE_CALLS",
        if is_emulated() { 1000 } else { 10_000 },
    );
    let guest = Guest::with_busybox()
        .file(&program("garbage"), "/garbage")
        .limit(patience() + Duration::from_millis(calls));
    let script = format!(
        "player --loop --stats {CLIP} & until grep -q fb0 /proc/$!/maps; do sleep 0.1; done
         /garbage {seed} {calls} && kill $! && wait $!"
    );
    let finished = guest.shell(&script).expect(0);
    let (made, playback) = (finished.json::<u64>(), finished.json::<Playback>());
    println!(
        "{made} calls; {} of {} frames on time",
        playback.on_time, playback.frames
    );
    assert!(made >= calls && playback.frames > 0, "{finished}");
    assert_eq!(playback.damaged, 0);
}
