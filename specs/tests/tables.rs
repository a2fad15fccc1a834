//! Tables as people write them.

use redline_abi::spec::{Class, Entry, Spec};
use redline_abi::time::Nanos;
use redline_specs::{DEFAULT_TABLE, MAX_TABLE_SIZE, parse};

const CLEAN: &str = "/usr/bin/mplayer:Iact:5:30:IR:-:-\n";

fn mplayer() -> Vec<Entry> {
    let spec = Spec {
        class: Class::Interactive,
        budget: Nanos::from_millis(5),
        period: Nanos::from_millis(30),
        inherit: true,
        revocable: true,
        protection: None,
        io_priority: None,
        cpus: 1,
    };
    vec![Entry {
        path: "/usr/bin/mplayer".into(),
        spec,
    }]
}

fn only(line: &str) -> Entry {
    let [entry] = parse(line.as_bytes()).unwrap().try_into().unwrap();
    entry
}

fn errors(table: impl AsRef<[u8]>) -> Vec<(Option<usize>, String)> {
    let errors = parse(table.as_ref()).unwrap_err();
    errors
        .iter()
        .map(|error| (error.line, error.to_string()))
        .collect()
}

#[test]
fn other_spellings_read_as_the_clean_line() {
    for table in [
        CLEAN,
        "```text\n\"/usr/bin/mplayer:Iact:5:30:IR:-:-\"\n```",
        "/usr/bin/mplayer:Iact:5:30:IR",
        "/usr/bin/mplayer:Iact:5:30:IR:::",
        "# a: comment\r\n\r\n \t\r\n/usr/bin/mplayer:Iact:5:30:IR:-\r\n",
        "# old Mac\r/usr/bin/mplayer:Iact:5:30:IR\r",
        "\u{feff}/usr/bin/mplayer:IACT:5:30:ri:-:-",
        "  /usr/bin/mplayer\t: iact : 5.0 :\u{a0}30. : I R : – : —  # films: BE: no",
        "⟨/usr/bin/mplayer:lact:5:30:IR:-:-⟩",
        "< /usr/bin/mplayer:lact:5:30:IR > # from the paper",
        "`$\\langle \\text{/usr/bin/mplayer:lact:5:30:IR:-:-} \\rangle$`",
        "\"/usr//local/../bin/./mplayer\":Iact:5ms:30 ms:I,R",
        "/usr/bin/mplayer:Iact:5:30:IR\n/usr/bin/mplayer:iact:5.0:30:RI:-",
    ] {
        assert_eq!(parse(table.as_bytes()), Ok(mplayer()), "{table:?}");
    }
}

#[test]
fn wide_encodings_read_as_utf8_does() {
    for text in [format!("\u{feff}{CLEAN}"), format!("⟨{}⟩", CLEAN.trim())] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<u8> = text.encode_utf16().flat_map(order).collect();
            assert_eq!(parse(&bytes), Ok(mplayer()));
        }
    }
    for order in [u32::to_le_bytes, u32::to_be_bytes] {
        let text = format!("\u{feff}{CLEAN}");
        let bytes: Vec<u8> = text.chars().map(u32::from).flat_map(order).collect();
        assert_eq!(parse(&bytes), Ok(mplayer()));
    }
}

#[test]
fn a_legacy_code_page_matters_only_outside_comments() {
    assert_eq!(
        parse(b"# caf\xe9\n/usr/bin/mplayer:Iact:5:30:IR # \xe9"),
        Ok(mplayer())
    );
    assert!(
        errors(b"/caf\xe9:Iact:5:30:IR")[0]
            .1
            .contains("save the file as UTF-8")
    );
}

#[test]
fn paths_hold_any_character() {
    for path in ["/opt/My Player/vidéo 再生", "/opt/c#/a:b", "/a #1/<b>"] {
        assert_eq!(only(&format!("{path}:Iact:5:30:-")).path, path);
    }
}

#[test]
fn every_field_is_read() {
    let spec = Spec {
        class: Class::Interactive,
        budget: Nanos::from_micros(250),
        period: Nanos(16_666_667),
        cpus: 1,
        inherit: false,
        revocable: true,
        protection: Some(Nanos::from_millis(2500)),
        io_priority: Some(7),
    };
    assert_eq!(only("/a:Iact:.25:16.6666679:R:2.5:7").spec, spec);
    for line in ["/a:BE", "/a:be:-:-:-", "/a:BE:0:0:-", "/a:BE:10:100:I"] {
        assert_eq!(only(line).spec.class, Class::BestEffort);
    }
}

#[test]
fn each_mistake_has_a_field_a_cause_and_a_remedy() {
    for (line, start) in [
        ("/a:Iact:31:30:-", "C: \"31\" is more than the period"),
        ("/a:Iact:0:30:-", "C: \"0\" is zero"),
        ("/a:Iact:-:30:-", "C: \"-\" gives no value"),
        ("/a:Iact:0.0000001:30:-", "C: \"0.0000001\" is too small"),
        ("/a:Iact:2,5:30:-", "C: \"2,5\" has a comma"),
        ("/a:Iact:NaN:30:-", "C: \"NaN\" is not a decimal number"),
        ("/a:Iact:5:-30:-", "T: \"-30\" is negative"),
        (
            "/a:Iact:5:99999999999999999999999:-",
            "T: \"99999999999999999999999\" is too large",
        ),
        ("/a:Iact:5:30:IX", "flags: 'X' is not a flag"),
        ("/a:Iact:5:30", "flags: the field is missing"),
        ("/a:Iact:5:30:-:0", "pi: \"0\" is zero"),
        ("/a:Iact:5:30:-:-:8", "io: \"8\" is not a priority"),
        ("/a:Iact:5:30:-:-:-:1", "the line has 8 fields"),
        ("/a:RT:5:30:-", "type: there is no real-time class"),
        ("/a:\x1b[2J:5:30:-", "type: \"\\u{1b}[2J\" is not a type"),
        (
            "bin/a:Iact:5:30:-",
            "pathname: \"bin/a\" is not an absolute path",
        ),
        ("/bin/:Iact:5:30:-", "pathname: \"/bin/\" is a folder"),
        ("/a Iact 5 30 IR", "the line has no colons"),
    ] {
        let [(number, message)] = errors(line).try_into().unwrap();
        assert_eq!(number, Some(1));
        assert!(
            message.starts_with(start) && message.contains("; "),
            "{message}"
        );
    }
}

#[test]
fn all_mistakes_come_at_once() {
    let found = errors("/a:Iact:5:30:-\r\n\r\nb:Iact:0:30:Q\r\n//a:Iact:6:30:-\r\n");
    let lines: Vec<_> = found.iter().map(|(line, _)| line.unwrap()).collect();
    assert_eq!(lines, [3, 3, 3, 4]);
    assert!(found[3].1.contains("different spec on line 1"));
}

#[test]
fn other_files_are_refused_briefly() {
    assert_eq!(parse(&vec![b'\n'; MAX_TABLE_SIZE]), Ok(vec![]));
    let [(line, message)] = errors(vec![b'\n'; MAX_TABLE_SIZE + 1]).try_into().unwrap();
    assert!(line.is_none() && message.contains("over 4 MiB"));
    assert!(
        errors(b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0")[0]
            .1
            .contains("not text")
    );
    assert_eq!(errors("prose\n".repeat(100_000)).len(), 201);
}

#[test]
fn damaged_lines_give_valid_entries_or_errors() {
    let line = "⟨/é:Iact:5.5:30:IR:1:2⟩ #".as_bytes();
    for at in 0..line.len() {
        for byte in 0..=u8::MAX {
            let damaged = [&line[..at], &[byte], &line[at + 1..]].concat();
            match parse(&damaged) {
                Ok(entries) => assert!(entries.iter().all(|entry| {
                    entry.path.starts_with('/') && entry.spec.budget <= entry.spec.period
                })),
                Err(errors) => assert!(errors[0].to_string().contains("; ")),
            }
        }
    }
}

#[test]
fn the_shipped_table_covers_the_player_and_not_the_bomb() {
    let table = parse(DEFAULT_TABLE.as_bytes()).unwrap();
    let spec = |path| {
        table
            .iter()
            .find(|entry| entry.path == path)
            .map(|entry| entry.spec)
    };
    assert_eq!(spec("/usr/bin/player"), Some(mplayer()[0].spec));
    assert_eq!(spec("/usr/bin/fork-bomb"), None);
}

#[test]
fn a_line_can_reserve_on_several_cpus() {
    for c in ["2x32", "2 X 32ms", "2\u{d7}32"] {
        let spec = only(&format!("/mixer:Iact:{c}:40:R")).spec;
        assert_eq!((spec.cpus, spec.budget), (2, Nanos::from_millis(32)));
    }
    for (c, cause) in [
        ("0x32", "number of CPUs"),
        ("65x32", "number of CPUs"),
        ("1.5x32", "number of CPUs"),
        ("2x41", "more than the period"),
        ("2x", "no value"),
    ] {
        let errors = errors(format!("/mixer:Iact:{c}:40:R"));
        assert!(
            errors.len() == 1 && errors[0].1.contains(cause),
            "{errors:?}"
        );
    }
}
