//! The spec table's parser.

use std::collections::BTreeSet;

use redline_abi::spec::Class;

use crate::damage::damage;

const SAMPLE: &str =
    "# a table\n/bin/a:Iact:5:30:IR:-:-\r\n/b/../c : Iact:0.5:33.3:-:60:7\n\n/d:BE:0:0:-\n";

/// Parses `bytes` as they are, and as damage to a table. What is accepted must be fit for use.
pub fn spec(bytes: &[u8]) {
    for text in [bytes, &damage(SAMPLE.as_bytes(), bytes)] {
        match redline_specs::parse(text) {
            Ok(entries) => {
                let mut paths = BTreeSet::new();
                for entry in &entries {
                    let spec = entry.spec;
                    assert!(entry.path.starts_with('/') && paths.insert(&entry.path));
                    assert!(!entry.path.contains("//") && !entry.path.contains("/../"));
                    assert!(spec.io_priority.is_none_or(|priority| priority < 8));
                    let fits = (1..=spec.period.0).contains(&spec.budget.0);
                    assert!(fits || spec.class == Class::BestEffort, "{entry:?}");
                }
            }
            Err(errors) => {
                assert!(!errors.is_empty());
                for message in errors.iter().map(ToString::to_string) {
                    assert!(!message.contains(char::is_control), "{message:?}");
                }
            }
        }
    }
}
