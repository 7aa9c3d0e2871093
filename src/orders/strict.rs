//! JSON that can be read in only one way.

use serde::de::DeserializeOwned;

/// Reads an object in which no key, however deep, is given twice.
pub fn object<T: DeserializeOwned>(json: &[u8]) -> Result<T, String> {
    // Of two equal keys, JSON's own maps keep the last in silence. YAML's refuse them.
    serde_json::from_slice::<serde_yaml::Mapping>(json).map_err(|error| error.to_string())?;
    serde_json::from_slice(json).map_err(|error| error.to_string())
}
