//! Holds the kernel to the layers that `lib.rs` lists, and to its few statics.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, Group, TokenStream, TokenTree};

/// The statics that have mutable state: the module, the name, and why no owner passes it down.
const MUTABLE_STATICS: [(&str, &str, &str); 3] = [
    (
        "records",
        "OUTBOX",
        "any layer may leave a record, as it would write to a log",
    ),
    (
        "sched",
        "SCHED",
        "every wait and wake-up needs the running task, also in a `drop`",
    ),
    (
        "memory",
        "MEMORY",
        "pages and swap slots are given back in a `drop`, which takes no arguments",
    ),
];

/// The types whose statics are constant tables, each with its module.
const CONSTANT_TYPES: [(&str, &str); 2] = [("procfs", "Item"), ("procfs", "Numbered")];

/// What lies in `src` and is no module of a layer.
const OUTSIDE: [&str; 4] = ["lib", "main", "bare", "tests"];

/// The text of each file, by its path from `src`.
type Sources = BTreeMap<String, String>;

/// What one file says.
#[derive(Default)]
struct Facts {
    /// The top-level modules that it names, each with the words that follow in those paths.
    uses: BTreeMap<String, BTreeSet<String>>,
    types: BTreeSet<String>,
    inherent_impls: BTreeSet<String>,
    /// Each is a name and a type.
    statics: Vec<(String, String)>,
}

fn is(token: &TokenTree, text: &str) -> bool {
    !matches!(token, TokenTree::Group(_)) && token.to_string() == text
}

fn as_block(token: &TokenTree) -> Option<&Group> {
    match token {
        TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => Some(group),
        _ => None,
    }
}

fn list(stream: TokenStream) -> Vec<TokenTree> {
    stream.into_iter().collect()
}

fn after_colons(tokens: &[TokenTree]) -> Option<&[TokenTree]> {
    match tokens {
        [first, second, rest @ ..] if is(first, ":") && is(second, ":") => Some(rest),
        _ => None,
    }
}

/// The words of the path, or the tree of paths, that `tokens` begin with.
fn words_of_path(tokens: &[TokenTree]) -> Vec<String> {
    let Some((first, rest)) = tokens.split_first() else {
        return Vec::new();
    };
    match as_block(first) {
        Some(block) => (list(block.stream()).split(|token| is(token, ",")))
            .flat_map(words_of_path)
            .collect(),
        None => [first.to_string()]
            .into_iter()
            .chain(after_colons(rest).map(words_of_path).unwrap_or_default())
            .collect(),
    }
}

/// The name of the type in the header that follows `impl`, unless that implements a trait.
fn inherent_type(header: &[TokenTree]) -> Option<String> {
    let (mut angles, mut name) = (0, None);
    for (index, token) in header.iter().enumerate() {
        match token {
            _ if is(token, "<") => angles += 1,
            _ if is(token, ">") && !is(&header[index - 1], "-") => angles -= 1,
            _ if angles > 0 => {}
            _ if is(token, "for") => return None,
            _ if is(token, "where") || is(token, "+") || as_block(token).is_some() => break,
            TokenTree::Ident(word) => name = Some(word.to_string()),
            _ => {}
        }
    }
    name
}

impl Facts {
    /// Reads code that lies `depth` modules below the crate's root.
    fn read(&mut self, tokens: &[TokenTree], depth: usize) {
        for (index, token) in tokens.iter().enumerate() {
            let (before, rest) = (&tokens[..index], &tokens[index + 1..]);
            let follows = |text| before.last().is_some_and(|last| is(last, text));
            if let TokenTree::Group(group) = token {
                let is_module = matches!(before, [.., keyword, _] if is(keyword, "mod"));
                self.read(&list(group.stream()), depth + usize::from(is_module));
                continue;
            }
            let begins_item = follows(";")
                || (before.last()).is_none_or(|last| matches!(last, TokenTree::Group(_)));
            match (token.to_string().as_str(), rest) {
                ("crate" | "super", [_, ..]) => self.follow(&tokens[index..], depth),
                ("struct" | "enum" | "trait", [name, ..]) => {
                    self.types.insert(name.to_string());
                }
                ("impl", _) if begins_item => self.inherent_impls.extend(inherent_type(rest)),
                ("static", [name, _, kind, ..]) if !follows("'") => {
                    self.statics.push((name.to_string(), kind.to_string()));
                }
                _ => {}
            }
        }
    }

    /// Follows a path from a module at `depth`, and notes where it goes from the crate's root.
    fn follow(&mut self, path: &[TokenTree], depth: usize) {
        let Some((first, rest)) = path.split_first() else {
            return;
        };
        if let Some(block) = as_block(first) {
            for branch in list(block.stream()).split(|token| is(token, ",")) {
                self.follow(branch, depth);
            }
            return;
        }
        let depth = match first.to_string().as_str() {
            "crate" => 0,
            "super" => depth.saturating_sub(1),
            "self" => depth,
            module if depth == 0 => {
                let words = self.uses.entry(module.into()).or_default();
                return words.extend(words_of_path(path));
            }
            _ => return,
        };
        match after_colons(rest) {
            Some(rest) => self.follow(rest, depth),
            // Another name for the root would hide the paths that go through it.
            None if depth == 0 => drop(self.uses.entry("the crate's root".into()).or_default()),
            None => {}
        }
    }
}

/// The number of each module's layer. A layer ends at an empty line.
fn layers(lib: &str) -> BTreeMap<&str, usize> {
    let groups = lib.split("\n\n").filter(|it| it.starts_with("// Layer:"));
    let mut layers = BTreeMap::new();
    for (number, group) in groups.enumerate() {
        for line in group.lines() {
            let name = line.trim_start_matches("pub ").strip_prefix("mod ");
            layers.extend(name.map(|name| (name.trim_end_matches(';'), number)));
        }
    }
    layers
}

fn violations(sources: &Sources) -> Vec<String> {
    let layers = layers(&sources["lib.rs"]);
    let mut files = Vec::new();
    for (file, text) in sources {
        let stem = file.trim_end_matches(".rs").trim_end_matches("/mod");
        let (module, mut facts) = (stem.split('/').next().unwrap(), Facts::default());
        facts.read(&list(text.parse().unwrap()), stem.split('/').count());
        files.push((file, module, facts));
    }

    let mut found = Vec::new();
    for (file, module, facts) in files.iter().filter(|(_, module, _)| *module != "tests") {
        let mut report = |what: String| found.push(format!("{file} {what}"));
        for (name, kind) in &facts.statics {
            let is_listed = (MUTABLE_STATICS.iter()).any(|it| (it.0, it.1) == (module, name));
            if !is_listed && !CONSTANT_TYPES.contains(&(module, kind)) {
                report(format!("has the static {name}"));
            }
        }
        let Some(own) = layers.get(module) else {
            if !OUTSIDE.contains(module) {
                report("is in no layer".into());
            }
            continue;
        };
        let others = || facts.uses.iter().filter(|(used, _)| used != module);
        for (used, _) in others() {
            if layers.get(used.as_str()).is_none_or(|layer| layer >= own) {
                report(format!("uses {used}"));
            }
        }
        for name in &facts.inherent_impls {
            let is_own = (files.iter()).any(|it| it.1 == *module && it.2.types.contains(name));
            let is_imported = others().any(|(_, words)| words.contains(name));
            if !is_own || is_imported && !facts.types.contains(name) {
                report(format!("adds methods to {name}"));
            }
        }
    }
    found
}

fn kernel() -> Sources {
    let top = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut sources, mut folders) = (Sources::new(), vec![top.clone()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|it| it == "rs") {
                let name = path.strip_prefix(&top).unwrap().to_str().unwrap();
                sources.insert(name.into(), fs::read_to_string(&path).unwrap());
            }
        }
    }
    sources
}

/// The violations of a small kernel, once `file` has this `text`.
fn violations_with(file: &str, text: &str) -> Vec<String> {
    let lib = "// Layer: a\nmod low;\n\n// Layer: b\nmod mid;\nmod peer;\n\n// Layer: c\nmod top;\n\nmod stray;";
    let files = [
        ("lib.rs", lib),
        ("low.rs", "pub struct Low; pub struct State;"),
        ("mid/types.rs", "pub struct Mid<T>(T); pub struct State;"),
        (file, text),
    ];
    violations(&files.map(|(file, text)| (file.into(), text.into())).into())
}

#[track_caller]
fn assert_caught(file: &str, text: &str, what: &str) {
    assert_eq!(violations_with(file, text), [format!("{file} {what}")]);
}

#[test]
fn the_kernel_keeps_to_its_layers() {
    let found = violations(&kernel());
    assert!(found.is_empty(), "{}", found.join("\n"));
}

#[test]
fn each_listed_static_exists() {
    let sources = kernel();
    for (module, name, _) in MUTABLE_STATICS {
        assert!(sources[&format!("{module}/mod.rs")].contains(&format!("static {name}:")));
    }
}

#[test]
fn a_module_cannot_name_its_own_layer_or_a_later_one() {
    for text in [
        "use crate::top::Top;",
        "use crate::{low::{self, Low}, top};",
        "fn f() { m!(crate::top::f()) }",
        "use super::super::top;",
        "use super::{types, super::{low, top}};",
        "mod inner { use super::super::super::top; }",
    ] {
        assert_caught("mid/part.rs", text, "uses top");
    }
    assert_caught("mid/mod.rs", "use super::peer;", "uses peer");
    assert_caught("peer.rs", "use super::*;", "uses *");
    assert_caught("peer.rs", "use crate as root;", "uses the crate's root");
}

#[test]
fn a_module_cannot_add_methods_to_the_type_of_another() {
    let part = "mid/part.rs";
    assert_caught(part, "impl crate::low::Low {}", "adds methods to Low");
    assert_caught(part, "impl<F: Fn() -> u8> Low<F> {}", "adds methods to Low");
    let namesake = "use crate::low::{Low, State}; impl State {}";
    assert_caught(part, namesake, "adds methods to State");
}

#[test]
fn a_module_must_be_in_a_layer_and_have_no_static() {
    assert_caught("stray.rs", "", "is in no layer");
    let counter = "fn f() { static COUNT: AtomicU8 = AtomicU8::new(0); }";
    assert_caught("low.rs", counter, "has the static COUNT");
    let namesake = "static SCHED: Late<u8> = Late::unset();";
    assert_caught("top.rs", namesake, "has the static SCHED");
}

#[test]
fn what_the_rules_allow_passes() {
    let text = r#"
        //! See [`crate::top`].
        use crate::{low::Low, mid::types};
        use super::top;
        pub(crate) const TEXT: &'static str = "crate::top";
        impl<T> Mid<T> { pub(super) fn f() -> impl Sized {} }
        impl Trait for Low {}
        mod inner { use super::super::peer; }
    "#;
    assert_eq!(violations_with("mid/part.rs", text), [""; 0]);
}
