//! Finds which file uses what of which other file. It reads tokens, so it sees into macros. Test code is left out.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

const DEFINERS: [&str; 8] = ["struct", "enum", "fn", "const", "static", "type", "trait", "mod"];

/// The files are named from `src`. `used` is the one that defines the name, whichever re-exports it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Import {
    pub user: String,
    pub used: String,
    pub name: String,
    /// A `pub use`, which only passes the name on.
    pub is_re_export: bool,
}

/// The segments after `crate`.
type ItemPath = Vec<String>;

#[derive(Clone, Copy, PartialEq)]
enum Mention {
    InCode,
    Use,
    ReExport,
}

#[derive(Default)]
struct Module {
    file: String,
    defined: BTreeSet<String>,
    mentioned: Vec<(ItemPath, Mention)>,
    /// The names that its `use` lines bring in. A glob is named `*`.
    brought: Vec<(String, ItemPath)>,
}

impl Module {
    fn has(&self, name: &str) -> bool {
        self.defined.contains(name) || self.brought.iter().any(|(brought, _)| brought == name)
    }
}

type Modules = BTreeMap<ItemPath, Module>;

pub fn imports(src: &Path) -> BTreeSet<Import> {
    let mut modules = Modules::new();
    read_module(src, Vec::new(), &mut modules);
    let mut imports = BTreeSet::new();
    for module in modules.values() {
        for (path, mention) in &module.mentioned {
            if let Some((home, name)) = resolve(&modules, path).filter(|(home, _)| home.file != module.file) {
                imports.insert(Import {
                    user: module.file.clone(),
                    used: home.file.clone(),
                    name,
                    is_re_export: *mention == Mention::ReExport,
                });
            }
        }
    }
    imports
}

fn read_module(src: &Path, path: ItemPath, modules: &mut Modules) {
    let stem = if path.is_empty() { "lib".to_owned() } else { path.join("/") };
    let file =
        [format!("{stem}.rs"), format!("{stem}/mod.rs")].into_iter().find(|file| src.join(file).exists()).unwrap();
    let tokens = without_tests(fs::read_to_string(src.join(&file)).unwrap().parse().unwrap());
    let mut module = Module { file, ..Module::default() };
    let mut children = BTreeSet::new();
    for words in tokens.iter().map(word).collect::<Vec<_>>().windows(3) {
        if words[0] == "mod" && words[2] == ";" {
            children.insert(words[1].clone());
        } else if DEFINERS.contains(&words[0].as_str()) {
            module.defined.insert(words[1].clone());
        }
    }
    Reader { own_path: &path, children: &children, module: &mut module }.read(&tokens, true);
    for child in children {
        read_module(src, [path.clone(), vec![child]].concat(), modules);
    }
    modules.insert(path, module);
}

/// Empty for a group.
fn word(token: &TokenTree) -> String {
    if matches!(token, TokenTree::Group(_)) { String::new() } else { token.to_string() }
}

fn braced(token: &TokenTree) -> Option<TokenStream> {
    match token {
        TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => Some(group.stream()),
        _ => None,
    }
}

fn without_tests(stream: TokenStream) -> Vec<TokenTree> {
    let mut kept = Vec::new();
    let mut in_test_item = false;
    for token in stream {
        if in_test_item {
            in_test_item = word(&token) != ";" && braced(&token).is_none();
        } else if matches!(&token, TokenTree::Group(group) if group.delimiter() == Delimiter::Bracket) {
            let attribute = token.to_string().replace(' ', "");
            in_test_item = attribute == "[cfg(test)]" || attribute.starts_with("[cfg(any(test,");
            kept.push(token);
        } else {
            kept.push(token);
        }
    }
    kept
}

struct Reader<'m> {
    own_path: &'m ItemPath,
    children: &'m BTreeSet<String>,
    module: &'m mut Module,
}

impl Reader<'_> {
    fn read(&mut self, tokens: &[TokenTree], at_top: bool) {
        let words: Vec<_> = tokens.iter().map(word).collect();
        for (at, token) in tokens.iter().enumerate() {
            let follows_path = words[..at].ends_with(&[":".into(), ":".into()]);
            let starts_path = !follows_path && words[at + 1..].starts_with(&[":".into(), ":".into()]);
            if let TokenTree::Group(group) = token {
                if !follows_path {
                    self.read(&without_tests(group.stream()), false);
                }
            } else if starts_path && self.is_ours(&words[at]) {
                let mention = match &words[..at] {
                    [.., before, last] if at_top && last == "use" && before == "pub" => Mention::ReExport,
                    [.., last] if at_top && last == "use" => Mention::Use,
                    _ => Mention::InCode,
                };
                self.read_path(self.own_path.clone(), &tokens[at..], mention);
            }
        }
    }

    fn is_ours(&self, first_segment: &str) -> bool {
        matches!(first_segment, "crate" | "super" | "self") || self.children.contains(first_segment)
    }

    fn read_path(&mut self, mut path: ItemPath, tokens: &[TokenTree], mention: Mention) {
        if let Some(list) = braced(&tokens[0]) {
            let list: Vec<_> = list.into_iter().collect();
            for item in list.split(|token| word(token) == ",").filter(|item| !item.is_empty()) {
                self.read_path(path.clone(), item, mention);
            }
            return;
        }
        match word(&tokens[0]).as_str() {
            "crate" => path.clear(),
            "super" => path.truncate(path.len().saturating_sub(1)),
            "self" => {}
            segment => path.push(segment.to_owned()),
        }
        let next: Vec<_> = tokens[1..].iter().take(2).map(word).collect();
        if next == [":", ":"] {
            return self.read_path(path, &tokens[3..], mention);
        }
        if mention != Mention::InCode {
            let name = if next.first().is_some_and(|word| word == "as") { next.last() } else { path.last() };
            self.module.brought.push((name.unwrap().clone(), path.clone()));
        }
        self.module.mentioned.push((path, mention));
    }
}

/// The module that defines what a path names, and the name that it has there.
fn resolve<'m>(modules: &'m Modules, path: &[String]) -> Option<(&'m Module, String)> {
    let depth = (0..=path.len()).rfind(|&depth| modules.contains_key(&path[..depth]))?;
    let module = &modules[&path[..depth]];
    let Some(name) = path.get(depth) else { return Some((module, path.last()?.clone())) };
    let through = |origin: &[String], rest: &[String]| resolve(modules, &[origin, rest].concat());
    if let Some((_, origin)) = module.brought.iter().find(|(brought, _)| brought == name) {
        return through(origin, &path[depth + 1..]);
    }
    let globs =
        module.brought.iter().filter(|(brought, _)| brought == "*").map(|(_, origin)| &origin[..origin.len() - 1]);
    let mut found = globs.filter(|origin| modules.get(*origin).is_some_and(|inner| inner.has(name)));
    match found.next() {
        Some(origin) => through(origin, &path[depth..]),
        None => Some((module, name.clone())),
    }
}
