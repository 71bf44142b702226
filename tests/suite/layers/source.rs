//! Which file of the crate imports from which.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, Group, TokenStream, TokenTree};

/// A path from the crate's root.
pub type Module = Vec<String>;

/// The paths into the crate that one file holds.
#[derive(Default)]
struct File {
    imports: Vec<Module>,
    /// What each `use` brings in, by its name here.
    names: BTreeMap<String, Module>,
}

pub struct Source(BTreeMap<Module, File>);

impl Source {
    pub fn read(root: &Path) -> Self {
        let (mut folders, mut files) = (vec![root.to_owned()], Vec::new());
        while let Some(folder) = folders.pop() {
            for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                let name = path.strip_prefix(root).unwrap().to_str().unwrap().to_owned();
                if path.is_dir() {
                    folders.push(path);
                } else if name.ends_with(".rs") && name != "main.rs" {
                    files.push((name, fs::read_to_string(path).unwrap()));
                }
            }
        }
        Self::parse(files.iter().map(|(name, text)| (name.as_str(), text.as_str())))
    }

    /// Takes each file's path under `src`, and its text.
    pub fn parse<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let module_of = |name: &str| -> Module {
            let parts = name.trim_end_matches(".rs").split('/');
            parts.filter(|part| !["mod", "lib"].contains(part)).map(String::from).collect()
        };
        let mut texts: BTreeMap<_, _> = files.into_iter().map(|(name, text)| (module_of(name), text)).collect();
        texts.retain(|module, _| !module.iter().any(|part| part == "tests"));
        let scan = |(module, text): (&Module, &&str)| {
            let mut scanner = Scanner { modules: &texts, scope: module.clone(), file: File::default() };
            scanner.scan(text.parse().unwrap());
            (module.clone(), scanner.file)
        };
        Self(texts.iter().map(scan).collect())
    }

    pub fn modules(&self) -> impl Iterator<Item = &Module> {
        self.0.keys()
    }

    pub fn imports(&self, module: &Module) -> impl Iterator<Item = Module> {
        self.0[module].imports.iter().map(|path| self.home_of(path))
    }

    /// The file that defines `path`, behind any re-exports.
    fn home_of(&self, path: &[String]) -> Module {
        let depth = (0..=path.len()).rev().find(|&depth| self.0.contains_key(&path[..depth])).unwrap();
        match path.get(depth).and_then(|name| self.0[&path[..depth]].names.get(name)) {
            Some(original) if *original != path[..=depth] => self.home_of(&[original, &path[depth + 1..]].concat()),
            _ => path[..depth].to_vec(),
        }
    }
}

struct Scanner<'a> {
    modules: &'a BTreeMap<Module, &'a str>,
    scope: Module,
    file: File,
}

fn word(token: &TokenTree) -> String {
    if matches!(token, TokenTree::Group(_)) { String::new() } else { token.to_string() }
}

/// Takes `a::b::c` from the front, with any `::` after it.
fn take_path(tokens: &mut &[TokenTree]) -> Vec<String> {
    let mut path = Vec::new();
    while let [TokenTree::Ident(name), rest @ ..] = *tokens {
        path.push(name.to_string());
        *tokens = rest;
        match rest {
            [a, b, rest @ ..] if word(a) == ":" && word(b) == ":" => *tokens = rest,
            _ => break,
        }
    }
    path
}

fn inside(group: &Group) -> Vec<TokenTree> {
    group.stream().into_iter().collect()
}

impl Scanner<'_> {
    fn scan(&mut self, stream: TokenStream) {
        let all: Vec<_> = stream.into_iter().collect();
        let (mut tokens, mut is_public) = (&all[..], false);
        while let [first, rest @ ..] = tokens {
            let was_public = std::mem::replace(&mut is_public, word(first) == "pub");
            tokens = match (&*word(first), rest) {
                ("pub", [TokenTree::Group(reach), rest @ ..]) if reach.delimiter() == Delimiter::Parenthesis => rest,
                ("mod", [name, TokenTree::Group(body), rest @ ..]) => {
                    if word(name) != "tests" {
                        self.scope.push(word(name));
                        self.scan(body.stream());
                        self.scope.pop();
                    }
                    rest
                }
                ("use", [TokenTree::Ident(_) | TokenTree::Group(_), ..]) => {
                    let (tree, rest) = rest.split_at(rest.iter().position(|token| word(token) == ";").unwrap());
                    self.scan_use(Vec::new(), tree, was_public);
                    rest
                }
                _ if matches!(first, TokenTree::Ident(_)) => {
                    let path = take_path(&mut tokens);
                    self.file.imports.extend(self.absolute(&path).filter(|_| path.len() > 1));
                    tokens
                }
                _ => {
                    if let TokenTree::Group(group) = first {
                        self.scan(group.stream());
                    }
                    rest
                }
            };
        }
    }

    fn scan_use(&mut self, mut path: Vec<String>, mut tree: &[TokenTree], is_public: bool) {
        path.extend(take_path(&mut tree));
        if let [TokenTree::Group(group)] = tree {
            let branches = inside(group);
            let branches = branches.split(|token| word(token) == ",").filter(|branch| !branch.is_empty());
            return branches.for_each(|branch| self.scan_use(path.clone(), branch, is_public));
        }
        let Some(path) = self.absolute(&path) else { return };
        if let Some(name) = tree.last().map(word).or(path.last().cloned()) {
            self.file.names.insert(name, path.clone());
        }
        // Passing on what is its own is no import: it counts for whoever uses it.
        if !(is_public && path.starts_with(&self.scope)) {
            self.file.imports.push(path);
        }
    }

    /// `None` if it leads out of the crate.
    fn absolute(&self, path: &[String]) -> Option<Module> {
        let is_child = self.modules.contains_key(&[&self.scope, path.get(..1)?].concat());
        let mut module = (is_child || ["crate", "super", "self"].contains(&&*path[0])).then(|| self.scope.clone())?;
        for part in path {
            match &**part {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                _ => module.push(part.clone()),
            }
        }
        Some(module)
    }
}
