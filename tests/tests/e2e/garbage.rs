//! No system call, however wrong, harms the kernel.

use redline_tests::{Guest, program};

#[test]
fn seeded_bad_calls_leave_the_kernel_running() {
    let guest = Guest::default().file(&program("garbage"), "/garbage");
    let finished = guest.run(&["/garbage", "1", "6"]).expect(0);
    assert!(finished.json::<u64>() > 100, "{finished}");
}
