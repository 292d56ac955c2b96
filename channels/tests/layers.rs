//! The shape of the source: imports point downward, and atomics come through the shim.

use std::fs;
use std::path::{Path, PathBuf};

/// From the bottom up. A module imports only from itself and from earlier rows.
const LAYERS: &[&[&str]] = &[
    &["error"],
    &["sys", "config"],
    &["ring", "runtime", "trace"],
    &["protocol", "buf"],
    &["endpoint"],
    &["typed", "raw", "forward"],
    &["region", "process", "network"],
    &["service", "model", "model_parts"],
];

fn layer(module: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| layer.contains(&module))
}

/// The names in `line` that follow `prefix`.
fn after<'a>(line: &'a str, prefix: &str) -> impl Iterator<Item = &'a str> {
    line.split(prefix).skip(1).filter_map(|rest| rest.split(|c: char| !c.is_alphanumeric() && c != '_').next())
}

/// What is wrong with a line of the file at `path`, which starts below `src`.
fn fault(path: &Path, line: &str) -> Option<&'static str> {
    let code = line.split("//").next().unwrap_or_default();
    let path = path.with_extension("");
    let module = path.iter().next()?.to_str()?;
    let Some(own_layer) = layer(module) else { return Some("its module is in no layer") };
    for imported in after(code, "crate::").filter(|imported| *imported != module) {
        match layer(imported) {
            None => return Some("it imports through lib.rs"),
            Some(layer) if layer >= own_layer => return Some("it imports from a layer that is not below it"),
            Some(_) => {}
        }
    }
    let depth = path.iter().filter(|part| *part != "mod").count();
    // An indented line may be in a module of the file's own.
    let inline_modules = usize::from(code.starts_with(' '));
    if code.contains(&"super::".repeat(depth + inline_modules)) {
        return Some("it leaves its module by `super`");
    }
    let names_atomics = code.contains("atomic::") || code.contains("::atomic");
    (names_atomics && module != "sys").then_some("it names an atomic that loom would not see")
}

fn files(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn the_source_keeps_its_layers() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = files(&root);
    assert!(files.contains(&root.join("endpoint/mod.rs")));
    let mut faults = Vec::new();
    for file in files.iter().filter(|file| **file != root.join("lib.rs")) {
        let path = file.strip_prefix(&root).unwrap();
        for (number, line) in (1..).zip(fs::read_to_string(file).unwrap().lines()) {
            faults.extend(fault(path, line).map(|fault| format!("{}:{number}: {fault}", path.display())));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn each_way_round_the_layers_is_noticed() {
    let bad = [
        ("ring/mod.rs", "use crate::endpoint::Endpoint;"),
        ("region/local.rs", "    crate::network::link();"),
        ("raw.rs", "use crate::Error;"),
        ("raw.rs", "use crate::{error::Error, region::Region};"),
        ("raw.rs", "use super::region::Region;"),
        ("ring/mod.rs", "use super::region::Region;"),
        ("ring/signal.rs", "use super::super::region::Region;"),
        ("ring/signal.rs", "use std::sync::atomic::AtomicU32;"),
        ("stray.rs", ""),
    ];
    for (path, line) in bad {
        assert!(fault(Path::new(path), line).is_some(), "{path}: {line}");
    }
    assert_eq!(fault(Path::new("ring/signal.rs"), "use crate::sys::AtomicU32; // not crate::Region"), None);
}
