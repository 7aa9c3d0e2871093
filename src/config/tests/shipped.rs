//! The files in `configs` and the reference page agree with the code.

use std::fs;
use std::path::{Path, PathBuf};

use super::*;
use crate::config::load::schema;

fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

#[test]
fn every_example_loads_with_no_problem() {
    let files = fs::read_dir(project("configs")).unwrap().map(|entry| entry.unwrap().path());
    let examples: Vec<_> = files.filter(|path| path.extension().is_some_and(|ending| ending == "yaml")).collect();
    assert!(examples.contains(&project("configs/proxy-sidecar.yaml")));
    for path in examples {
        assert_eq!(load(&path, &|_| None, Purpose::Run).problems, [], "{}", path.display());
    }
}

#[test]
fn the_schema_file_is_current() {
    let path = project("configs/schema.json");
    if std::env::var_os("UPDATE_SCHEMA").is_some() {
        fs::write(&path, schema()).unwrap();
    }
    assert!(fs::read_to_string(path).unwrap() == schema(), "run: UPDATE_SCHEMA=1 cargo test schema_file");
}

#[test]
fn every_key_is_described_in_the_schema_and_in_the_reference() {
    fn visit(schema: &serde_json::Value, words: &[&str]) {
        for (key, inner) in schema["properties"].as_object().into_iter().flatten() {
            assert!(inner["description"].is_string(), "{key} has no description");
            assert!(words.contains(&key.as_str()), "{key} is not in docs/configuration.md");
            visit(inner.get("items").unwrap_or(inner), words);
        }
    }
    let page = fs::read_to_string(project("docs/configuration.md")).unwrap();
    let words: Vec<_> = page.split(|letter: char| !letter.is_alphanumeric() && letter != '_').collect();
    visit(&serde_json::from_str(&schema()).unwrap(), &words);
}
