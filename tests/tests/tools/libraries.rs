//! Dynamically linked programs: the host's own, and some that the tests compile.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use redline_tests::{Guest, run};

/// Builds `app/bin/main`, which needs `app/lib/libouter.so`, which needs `app/lib/libinner.so`.
/// Only the program has a search path, which its libraries inherit. It exits with 42.
fn build_app(guest: &Guest, compiler: &str) -> PathBuf {
    let app = guest.scratch("app");
    for folder in ["bin", "lib"] {
        fs::create_dir_all(app.join(folder)).unwrap();
    }
    for (source, flags) in [
        (
            "int inner(void) { return 40; }",
            "-shared -o lib/libinner.so",
        ),
        (
            "int inner(void); int outer(void) { return inner() + 2; }",
            "-shared -o lib/libouter.so -linner",
        ),
        (
            "int outer(void); int main(void) { return outer(); }",
            "-o bin/main -louter -Wl,-rpath-link,lib,--disable-new-dtags,-rpath,$ORIGIN/../lib",
        ),
    ] {
        let mut cc = Command::new(compiler);
        cc.current_dir(&app).args(["-fPIC", "-Llib", "-xc", "-"]);
        run(cc.args(flags.split(' ')), source.as_bytes()).expect(0);
    }
    app
}

#[test]
fn libraries_follow_a_program_wherever_it_goes() {
    for compiler in ["gcc", "musl-gcc"] {
        let guest = Guest::default();
        let main = build_app(&guest, compiler).join("bin/main");
        guest.run(&[main.to_str().unwrap()]).expect(42);
        guest
            .file(&main, "/opt/x/main")
            .run(&["/opt/x/main"])
            .expect(42);
    }
}

#[test]
fn a_folder_brings_what_it_lacks() {
    let guest = Guest::default();
    let app = build_app(&guest, "gcc");
    let finished = guest.file(&app, "/app").run(&["/app/bin/main"]);
    assert_eq!(finished.expect(42).stderr, "");
}

#[test]
fn a_missing_library_is_named() {
    let guest = Guest::default();
    let app = build_app(&guest, "gcc");
    fs::remove_file(app.join("lib/libinner.so")).unwrap();
    let main = app.join("bin/main");
    let with = |added| Guest::with_busybox().file(added, "/app").shell("true");
    for finished in [
        guest.run(&[main.to_str().unwrap()]).expect(127),
        with(&main).expect(125),
        with(&app).expect(0),
    ] {
        assert!(
            finished.stderr.contains("libouter.so needs libinner.so"),
            "{finished}"
        );
    }
}

#[test]
fn a_spec_matches_by_either_name() {
    let real = fs::canonicalize("/bin/sh").unwrap();
    for name in ["/bin/sh", real.to_str().unwrap()] {
        for guest in [Guest::default(), Guest::with_busybox()] {
            let guest = guest.table(format!("{name}:Iact:5:30:-"));
            let finished = guest.run(&["/bin/sh", "-c", "exit 3"]).expect(3);
            assert_eq!(finished.stderr, "", "no warning that the table is unused");
        }
    }
}
