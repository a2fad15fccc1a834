//! The docs say what the code does.

use std::collections::BTreeSet;

#[test]
fn the_page_of_system_calls_lists_the_kernels_table() {
    let table = include_str!("../../../guest-kernel/kernel/src/syscall/table.rs");
    let served: BTreeSet<_> = table
        .lines()
        .filter_map(|line| line.trim().strip_prefix("__NR_")?.split(' ').next())
        .collect();
    let page = include_str!("../../../docs/system-calls.md");
    let names = |heading| -> BTreeSet<_> {
        let section = page
            .split("\n## ")
            .find(|section| section.starts_with(heading))
            .unwrap();
        section
            .split('`')
            .skip(1)
            .step_by(2)
            .filter(|word| !word.starts_with('E'))
            .collect()
    };
    let implemented = names("Implemented");
    assert_eq!(&implemented | &names("Answered"), served);
    assert!(page.contains(&format!("implements {} of", implemented.len())));
}
