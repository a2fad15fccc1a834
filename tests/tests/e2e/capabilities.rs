//! A process that gives up its capabilities has really lost them.

use redline_tests::{Guest, program};

#[test]
fn permissions_bind_a_process_without_capabilities() {
    let guest = Guest::default()
        .file(&program("powerless"), "/powerless")
        .option("--workdir", "/tmp");
    let outcomes = guest.run(&["/powerless"]).expect(0).text();
    assert_eq!(
        outcomes.trim(),
        "[Some(13), Some(13), Some(13), Some(1), Some(1), None] false"
    );
}
