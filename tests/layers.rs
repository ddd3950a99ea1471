//! Holds the lines between the modules of `src/`, and between the crates. It reads the sources and the manifests.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::Deserialize;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The modules of `src/`, lowest first. Each imports only those before it.
const LAYERS: &[&str] = &["venues", "sim", "net", "config", "server", "runner", "cluster", "daemon", "cli"];
/// The roots of the crate and its tests, which may import any module.
const ABOVE_ALL: &[&str] = &["lib", "main", "scenarios"];

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}

/// What the line names at the crate's root, in a module that is `depth` levels below it. `crate::{…}` gives an empty
/// name, which is no layer: each module gets a `use` of its own.
fn names_at_root(line: &str, depth: usize) -> Vec<&str> {
    let mut names = Vec::new();
    for path in line.split(|c: char| !c.is_alphanumeric() && c != '_' && c != ':') {
        let parts: Vec<_> = path.split("::").collect();
        if let ["crate", name, ..] = parts[..] {
            names.push(name);
        } else if parts.iter().take_while(|part| **part == "super").count() == depth {
            // In an inline module these `super`s stop short of the root, so only a layer's name counts.
            names.extend(parts.get(depth).filter(|name| LAYERS.contains(name)));
        }
    }
    names
}

#[test]
fn a_module_imports_only_those_below_it() {
    let src = Path::new(ROOT).join("src");
    let mut upward = Vec::new();
    for file in rust_files(&src) {
        let shown = file.strip_prefix(&src).unwrap().to_str().unwrap();
        let modules: Vec<_> = shown.trim_end_matches(".rs").trim_end_matches("/mod").split('/').collect();
        if ABOVE_ALL.contains(&modules[0]) {
            continue;
        }
        let Some(level) = LAYERS.iter().position(|layer| *layer == modules[0]) else {
            panic!("give the module `{}` a place in LAYERS", modules[0]);
        };
        let text = fs::read_to_string(&file).unwrap();
        for line in text.lines().map(str::trim).filter(|line| !line.starts_with("//")) {
            if names_at_root(line, modules.len()).iter().any(|name| !LAYERS[..=level].contains(name)) {
                upward.push(format!("src/{shown}: {line}"));
            }
        }
    }
    assert!(upward.is_empty(), "these go against the order {LAYERS:?}:\n{}", upward.join("\n"));
}

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    manifest_path: PathBuf,
    dependencies: Vec<Dependency>,
}

#[derive(Deserialize)]
struct Dependency {
    name: String,
    kind: Option<String>,
}

/// Our crates, by name.
struct Workspace(BTreeMap<String, Package>);

impl Workspace {
    fn read() -> Workspace {
        let arguments = ["metadata", "--format-version=1", "--no-deps", "--offline"];
        let output = Command::new(env!("CARGO")).args(arguments).current_dir(ROOT).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let metadata: Metadata = serde_json::from_slice(&output.stdout).unwrap();
        Workspace(metadata.packages.into_iter().map(|package| (package.name.clone(), package)).collect())
    }

    /// Without those of its tests.
    fn dependencies(&self, name: &str) -> impl Iterator<Item = &str> {
        let built_in = self.0[name].dependencies.iter().filter(|dependency| dependency.kind.as_deref() != Some("dev"));
        built_in.map(|dependency| dependency.name.as_str())
    }

    fn own_dependencies(&self, name: &str) -> Vec<&str> {
        self.dependencies(name).filter(|name| self.0.contains_key(*name)).collect()
    }

    /// Its dependencies, and those that come in by way of our other crates.
    fn all_dependencies(&self, name: &str) -> BTreeSet<&str> {
        let mut all: BTreeSet<_> = self.dependencies(name).collect();
        for own in self.own_dependencies(name) {
            all.extend(self.all_dependencies(own));
        }
        all
    }

    /// The venues and their simulators.
    fn venues(&self) -> impl Iterator<Item = &str> {
        let is_venue = |package: &&Package| {
            package.manifest_path.ancestors().nth(2).is_some_and(|folder| folder.ends_with("crates/venues"))
        };
        self.0.values().filter(is_venue).map(|package| package.name.as_str())
    }
}

#[test]
fn the_engine_has_no_runtime_database_or_venue() {
    let workspace = Workspace::read();
    let forbidden: BTreeSet<_> = workspace.venues().chain(["tokio", "rusqlite", "libsqlite3-sys"]).collect();
    let found = &workspace.all_dependencies("ordergate-engine") & &forbidden;
    assert!(found.is_empty(), "ordergate-engine depends on {found:?}");
}

#[test]
fn a_simulator_shares_no_code_with_the_gateway_that_it_judges() {
    let workspace = Workspace::read();
    let simulators: Vec<_> = workspace.venues().filter(|name| name.ends_with("-sim")).collect();
    assert!(!simulators.is_empty());
    for simulator in simulators {
        assert_eq!(workspace.own_dependencies(simulator), ["ordergate-sim"], "{simulator}");
    }
}

#[test]
fn a_strategy_compiles_only_the_client_and_the_protocol() {
    let workspace = Workspace::read();
    assert_eq!(workspace.own_dependencies("ordergate-client"), ["ordergate-protocol"]);
    assert_eq!(workspace.own_dependencies("ordergate-protocol"), [""; 0]);
}
