//! What a node finds out about its host.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::protocol::pb;

const MAX_WORD_BYTES: usize = 64;

/// Each is absent if the node has not told it. Version 0.1.0 tells only its version.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Facts {
    #[serde(skip_serializing_if = "String::is_empty")]
    pub os: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub arch: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub version: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpus: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory_bytes: Option<u64>,
    /// The load average of the last minute.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load: Option<f64>,
    /// On the file system of the node's state folder.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub free_disk_bytes: Option<u64>,
}

impl Facts {
    pub fn of_this_host(free_disk_bytes: Option<u64>) -> Self {
        let (memory_bytes, load) = memory_and_load().unzip();
        Self {
            os: std::env::consts::OS.to_owned(),
            arch: std::env::consts::ARCH.to_owned(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            cpus: std::thread::available_parallelism().ok().and_then(|cpus| cpus.get().try_into().ok()),
            memory_bytes,
            load,
            free_disk_bytes,
        }
    }

    pub fn from_wire(facts: pb::Facts, version: &str) -> Self {
        Self {
            os: word(&facts.os),
            arch: word(&facts.arch),
            version: word(version),
            cpus: facts.cpus,
            memory_bytes: facts.memory_bytes,
            load: facts.load.filter(|load| load.is_finite() && *load >= 0.0),
            free_disk_bytes: facts.free_disk_bytes,
        }
    }

    /// Those that do not change from one heartbeat to the next.
    pub fn steady(&self) -> Self {
        Self { load: None, free_disk_bytes: None, ..self.clone() }
    }
}

impl From<Facts> for pb::Facts {
    fn from(Facts { os, arch, cpus, memory_bytes, load, free_disk_bytes, .. }: Facts) -> Self {
        Self { os, arch, cpus, memory_bytes, load, free_disk_bytes }
    }
}

/// It blocks for as long as the disk does.
pub fn free_disk_bytes(folder: &Path) -> Option<u64> {
    rustix::fs::statvfs(folder).ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// A version or a name from a node, cut to the length that such a one can have.
pub fn word(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_WORD_BYTES)].to_owned()
}

#[cfg(target_os = "linux")]
fn memory_and_load() -> Option<(u64, f64)> {
    /// The kernel gives a load as a fixed-point number.
    const LOAD_OF_ONE: f64 = 65536.0;
    let system = rustix::system::sysinfo();
    let load = (system.loads[0] as f64 / LOAD_OF_ONE * 100.0).round() / 100.0;
    Some(((system.totalram as u64).saturating_mul(system.mem_unit.into()), load))
}

#[cfg(not(target_os = "linux"))]
fn memory_and_load() -> Option<(u64, f64)> {
    None
}
