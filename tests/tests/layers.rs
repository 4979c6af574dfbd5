//! No files of a crate import each other in a circle, apart from a module and its own children.
//!
//! A file imports the file that defines each item that it names, through any re-exports. Code
//! under `#[cfg(test)]` does not count.

use deltalock_tests::Scratch;
use proc_macro2::{Delimiter, TokenStream, TokenTree};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;

/// A path such as `a::b`, by its parts. A module's starts below the crate's root.
type Name = Vec<String>;
type Graph = BTreeMap<Name, BTreeSet<Name>>;

#[derive(Default)]
struct Module {
    /// The module whose file this one is in: itself, unless it is inline.
    file: Name,
    imports: BTreeMap<String, Name>,
    globs: Vec<Name>,
    /// Every path in its code, imports included.
    mentions: Vec<Name>,
}

#[derive(Default)]
struct Crate(BTreeMap<Name, Module>);

fn join(name: &[String], last: impl ToString) -> Name {
    [name, &[last.to_string()]].concat()
}

impl Crate {
    /// Reads a module's file and, by its `mod` lines, those below it.
    fn read(&mut self, src: &Path, name: Name) {
        let base = src.join(name.join("/"));
        let files = match name.is_empty() {
            true => [src.join("lib.rs"), src.join("main.rs")],
            false => [base.with_extension("rs"), base.join("mod.rs")],
        };
        // A module with a `#[path]` belongs to another crate, and is checked there.
        let Some(text) = files.iter().find_map(|file| fs::read_to_string(file).ok()) else {
            return;
        };
        self.0.entry(name.clone()).or_default().file = name.clone();
        self.scan(src, &name, text.parse().unwrap());
    }

    fn scan(&mut self, src: &Path, name: &Name, code: TokenStream) {
        let tokens: Vec<_> = code.into_iter().collect();
        let text = |at: usize| tokens.get(at).map(ToString::to_string).unwrap_or_default();
        let is_block =
            |at| matches!(&tokens[at], TokenTree::Group(g) if g.delimiter() == Delimiter::Brace);
        let mut at = 0;
        while let Some(token) = tokens.get(at) {
            let rest = at + 1..tokens.len();
            match token {
                TokenTree::Group(group) if text(at).replace(' ', "") == "[cfg(test)]" => {
                    assert_eq!(group.delimiter(), Delimiter::Bracket);
                    at = rest.clone().find(|&at| is_block(at) || text(at) == ";").unwrap_or(at);
                }
                TokenTree::Group(group) => self.scan(src, name, group.stream()),
                // `use<'a>` is a bound.
                TokenTree::Ident(word) if word == "use" && text(at + 1) != "<" => {
                    at = rest.clone().find(|&at| text(at) == ";").unwrap();
                    self.0.get_mut(name).unwrap().import(&[], &tokens[rest.start..at]);
                }
                TokenTree::Ident(word) if word == "mod" => {
                    let child = join(name, text(at + 1));
                    at += 2;
                    if let Some(TokenTree::Group(body)) = tokens.get(at) {
                        self.0.entry(child.clone()).or_default().file = self.0[name].file.clone();
                        self.scan(src, &child, body.stream());
                    } else {
                        self.read(src, child);
                    }
                }
                TokenTree::Ident(word) => {
                    let mut path = vec![word.to_string()];
                    while text(at + 1) == ":" && text(at + 2) == ":" {
                        let Some(TokenTree::Ident(next)) = tokens.get(at + 3) else { break };
                        path.push(next.to_string());
                        at += 3;
                    }
                    self.0.get_mut(name).unwrap().mentions.push(path);
                }
                _ => {}
            }
            at += 1;
        }
    }

    /// The module in which a path ends, and whether it goes on to an item there. `None` for
    /// another crate's or a local name. `seen` ends the search where globs import each other.
    fn resolve(&self, from: &Name, path: &[String], seen: &[&Name]) -> Option<(Name, bool)> {
        let (first, rest) = path.split_first()?;
        let (mut at, mut is_item) = self.look_up(from, first, seen)?;
        for part in rest {
            if !is_item {
                (at, is_item) = self.look_up(&at, part, seen).unwrap_or((at, true));
            }
        }
        Some((at, is_item))
    }

    fn look_up(&self, at: &Name, word: &str, seen: &[&Name]) -> Option<(Name, bool)> {
        let (module, child) = (&self.0[at], join(at, word));
        match word {
            "crate" => return Some((Vec::new(), false)),
            "self" => return Some((at.clone(), false)),
            "super" => return Some((at.split_last()?.1.to_vec(), false)),
            _ if self.0.contains_key(&child) => return Some((child, false)),
            _ if seen.contains(&&child) => return None,
            _ => {}
        }
        let seen = &[seen, &[&child]].concat();
        if let Some(path) = module.imports.get(word) {
            return self.resolve(at, path, seen);
        }
        let sources = module.globs.iter().filter_map(|glob| self.resolve(at, glob, seen));
        sources.filter(|(_, is_item)| !is_item).find_map(|(at, _)| self.look_up(&at, word, seen))
    }

    fn graph(&self) -> Graph {
        let mut graph = Graph::new();
        for (name, module) in &self.0 {
            let resolve = |path: &Name| self.resolve(name, path, &[]);
            let items = module.mentions.iter().filter_map(resolve).filter(|(_, is_item)| *is_item);
            let used = items.chain(module.globs.iter().filter_map(resolve));
            let files = used.map(|(target, _)| self.0[&target].file.clone());
            graph.entry(module.file.clone()).or_default().extend(files);
        }
        graph
    }
}

impl Module {
    /// Takes in a `use` tree.
    fn import(&mut self, prefix: &[String], tokens: &[TokenTree]) {
        for tree in tokens.split(|token| token.to_string() == ",").filter(|tree| !tree.is_empty()) {
            let mut words = tree.iter().filter(|token| matches!(token, TokenTree::Ident(_)));
            let parts = words.by_ref().map(ToString::to_string).take_while(|word| word != "as");
            let mut path: Name = prefix.iter().cloned().chain(parts).collect();
            path.pop_if(|last| last == "self");
            match &tree[tree.len() - 1] {
                TokenTree::Group(group) => self.import(&path, &Vec::from_iter(group.stream())),
                TokenTree::Punct(_) => self.globs.push(path),
                _ => {
                    let alias = words.next().map(ToString::to_string).or(path.last().cloned());
                    self.imports.insert(alias.unwrap(), path.clone());
                    self.mentions.push(path);
                }
            }
        }
    }
}

/// The shortest way from a file to each one that it leads to.
fn ways(graph: &Graph, from: &Name) -> BTreeMap<Name, Vec<Name>> {
    let mut ways = BTreeMap::from([(from.clone(), vec![from.clone()])]);
    let mut queue = VecDeque::from([from]);
    while let Some(file) = queue.pop_front() {
        for next in graph[file].iter().filter(|next| graph.contains_key(*next)) {
            if !ways.contains_key(next) {
                ways.insert(next.clone(), [&ways[file][..], std::slice::from_ref(next)].concat());
                queue.push_back(next);
            }
        }
    }
    ways
}

/// Takes the files away one by one, parents first. Each may share a circle only with those below it.
fn circles(src: &Path) -> Vec<String> {
    let mut code = Crate::default();
    code.read(src, Vec::new());
    let (mut graph, mut circles) = (code.graph(), Vec::new());
    assert!(!graph.is_empty(), "there is no crate in {src:?}");
    while let Some(file) = graph.keys().next().cloned() {
        let outward = ways(&graph, &file).into_iter().filter(|(to, _)| !to.starts_with(&file));
        let round = outward
            .filter_map(|(to, way)| Some([&way[..], &ways(&graph, &to).get(&file)?[1..]].concat()));
        if let Some(circle) = round.min_by_key(Vec::len) {
            circles.push(circle.iter().map(|f| f.join("::")).collect::<Vec<_>>().join(" -> "));
        }
        graph.remove(&file);
    }
    circles
}

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn check(member: &str) {
    let circles = circles(&Path::new(ROOT).join(member).join("src"));
    assert!(circles.is_empty(), "{member} has circles of imports:\n  {}", circles.join("\n  "));
}

macro_rules! crates {
    ($($test:ident: $member:literal),*) => {
        const NAMED: &[&str] = &[$($member),*];
        $(#[test]
        fn $test() {
            check($member);
        })*
    };
}

crates!(layout: "shm-layout", client: "client", daemon: "daemon", c: "bindings/c", python: "bindings/python");

#[test]
fn every_other_product_crate() {
    let manifest = fs::read_to_string(Path::new(ROOT).join("Cargo.toml")).unwrap();
    let list = manifest.split_once("\nmembers = [").unwrap().1.split_once(']').unwrap().0;
    let members: Vec<_> = list.split('"').skip(1).step_by(2).collect();
    assert!(NAMED.iter().all(|named| members.contains(named)), "{members:?}");
    let is_other = |member: &&str| !NAMED.contains(member) && !member.starts_with("tests");
    members.into_iter().filter(is_other).for_each(check);
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let with = |b: &str, c: &str| {
        let scratch = Scratch::new();
        fs::create_dir(scratch.file("a")).unwrap();
        for (file, code) in [
            ("lib.rs", "mod a; mod d; pub use a::B as Root; pub mod all { pub use crate::a::*; }"),
            ("a/mod.rs", "mod b; mod c; pub use b::B; pub struct A(c::C);"),
            ("a/b.rs", b),
            ("a/c.rs", c),
            ("d.rs", "pub struct D(crate::a::A);"),
        ] {
            fs::write(scratch.file(file), code).unwrap();
        }
        circles(scratch.dir())
    };
    let b = "use super::{A, c::C}; pub struct B;";
    for c in [
        "use crate::a::b::B;",
        "use super::{b::{self as x}}; fn f() { x::g() }",
        "fn f() { m!(super::b::g()) }",
        "use super::B;",
        "use crate::Root;",
        "use crate::all::B;",
        "use super::*; struct C(B);",
        "mod inner { use super::super::b::*; }",
    ] {
        assert_eq!(with(b, c), ["a::b -> a::c -> a::b"], "{c}");
    }
    assert_eq!(with(b, "use crate::d::D;"), ["a -> a::c -> d -> a"]);
    for c in [
        "use super::A;",
        "// super::B\nconst S: &str = \"super::B\";",
        "#[cfg(test)] use super::B;",
    ] {
        assert_eq!(with(b, c), [""; 0], "{c}");
    }
}
