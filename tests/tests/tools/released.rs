//! What the released commit wrote still opens. `tests/released/make.sh` says how the files were made.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use redline_tests::{Guest, run};
use serde_json::Value;

use crate::e2fsprogs::{assert_clean, debugfs};

fn released(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "released", name]
        .iter()
        .collect()
}

fn text(name: &str) -> String {
    fs::read_to_string(released(name)).unwrap()
}

#[test]
fn an_image_that_a_killed_monitor_left_opens_whole() {
    let guest = Guest::with_busybox();
    let image = guest.scratch("image");
    let unpacked = run(Command::new("xz").arg("-dc").arg(released("image.xz")), b"");
    fs::write(&image, unpacked.expect(0).stdout).unwrap();
    assert!(
        debugfs(&image, "stats -h")
            .text()
            .contains("needs_recovery")
    );

    let guest = guest.option("--disk", &image);
    let listed = guest.shell(&text("list.sh")).expect(0);
    assert_eq!(
        (listed.text(), listed.stderr),
        (text("listing.txt"), String::new())
    );
    assert_clean(&image);
}

/// The path and the type of every value but `null`. Which causes of misses appear depends on the run.
fn shape(value: &Value, path: &str) -> BTreeSet<String> {
    match value {
        Value::Null => [].into(),
        _ if path.ends_with(".lost_ms") || path.ends_with(".by_cause") => [path.into()].into(),
        Value::Bool(_) => [format!("{path}: boolean")].into(),
        Value::Number(_) => [format!("{path}: number")].into(),
        Value::String(_) => [format!("{path}: string")].into(),
        Value::Array(items) => items
            .iter()
            .flat_map(|it| shape(it, &format!("{path}[]")))
            .collect(),
        Value::Object(fields) => fields
            .iter()
            .flat_map(|(name, it)| shape(it, &format!("{path}.{name}")))
            .collect(),
    }
}

#[test]
fn a_table_gives_the_same_specs_and_a_report_has_every_field_that_it_had() {
    let guest = Guest::with_busybox().option("--spec", released("spec.tab"));
    let path = guest.scratch("new.json");
    let guest = guest
        .option("--report", &path)
        .option("--disk", path.with_extension("img"));
    // The spinners make sure of a miss.
    let spinners = "for n in 1 2; do while :; do :; done & done; sleep 0.3";
    guest
        .shell(&format!("{spinners}; {}", text("work.sh")))
        .expect(0);
    let [old, new]: [Value; 2] = [released("report.json"), path]
        .map(|it| serde_json::from_slice(&fs::read(it).unwrap()).unwrap());

    assert_eq!(old["version"], new["version"]);
    let lost = &shape(&old, "") - &shape(&new, "");
    assert!(lost.is_empty(), "{lost:#?}");
    for program in ["/bin/busybox", "/usr/bin/player"] {
        let [old, new] = [&old, &new].map(|report| {
            let mut processes = report["processes"].as_array().unwrap().iter();
            &processes.find(|it| it["path"] == program).unwrap()["spec"]
        });
        assert!(old.is_object());
        for (field, value) in old.as_object().unwrap() {
            assert_eq!(&new[field], value, "{field} of {program}");
        }
    }
}
