//! The Kubernetes manifests in `docs/`.

use std::fs;

use serde::Deserialize;
use serde_json::Value;

use crate::support::Folder;

#[test]
fn each_manifest_holds_a_configuration_that_passes_check() {
    let manifests = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/kubernetes")).unwrap();
    let manifests: Vec<_> = manifests.map(|entry| entry.unwrap().path()).collect();
    assert!(!manifests.is_empty());
    for path in manifests {
        let text = fs::read_to_string(&path).unwrap();
        let objects: Vec<_> =
            serde_yaml::Deserializer::from_str(&text).map(|document| Value::deserialize(document).unwrap()).collect();
        let config = objects.iter().find_map(|object| object["data"]["config.yaml"].as_str()).unwrap();

        // With the mounted secret in place, any warning is about the file itself.
        let folder = Folder::new();
        for secret in ["api-key", "ca.pem"] {
            folder.write(secret, "");
        }
        folder.write("config.yaml", config.replace("/var/run/secrets/gateway/", ""));
        let output = folder.command().args(["check", "--config", "config.yaml"]).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), "config.yaml is valid\n", "{}", path.display());
    }
}
