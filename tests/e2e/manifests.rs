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
        let pod = objects.iter().map(|object| &object["spec"]).rfind(|spec| spec.is_object()).unwrap();
        let sidecar = &pod.pointer("/template/spec").unwrap_or(pod)["initContainers"][0];
        let variables =
            sidecar["env"].as_array().into_iter().flatten().map(|one| (one["name"].as_str().unwrap(), "a-1"));
        let output = folder.command().envs(variables).args(["check", "--config", "config.yaml"]).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), "config.yaml is valid\n", "{}", path.display());

        // The app starts only after the sidecar's startup probe, so that probe cannot wait for the app.
        assert!(!(config.contains("health_check") && sidecar["startupProbe"].to_string().contains("ready")));
    }
}
