//! Where a copied file lands. No name comes from what a node says, and a file appears whole or not at all.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tempfile::NamedTempFile;

/// An identity may hold a `/`.
const NOT_IN_A_NAME: &AsciiSet = &CONTROLS.add(b'/').add(b'%');

pub struct Download {
    destination: PathBuf,
    draft: NamedTempFile,
}

/// Where the file of `node` goes. `None` stands for the one node that was named.
pub fn destination(remote: &Path, local: &Path, node: Option<&str>) -> PathBuf {
    let name = remote.file_name().unwrap_or_default();
    match node {
        Some(node) => local.join(utf8_percent_encode(node, NOT_IN_A_NAME).to_string()).join(name),
        None if local.is_dir() || local.as_os_str().as_encoded_bytes().ends_with(b"/") => local.join(name),
        None => local.to_owned(),
    }
}

impl Download {
    /// The draft waits in `folder`, so that a node's own folder is made only for a file that has arrived.
    pub fn begin(destination: PathBuf, folder: Option<&Path>) -> Result<Self, String> {
        let cannot_write = |error| format!("cannot write {}: {error}", destination.display());
        let destination = destination.canonicalize().unwrap_or_else(|_| destination.clone());
        let old = destination.metadata().ok();
        if old.as_ref().is_some_and(|old| !old.is_file()) {
            return Err(cannot_write(io::Error::other("it is not a regular file")));
        }
        if let Some(folder) = folder {
            fs::create_dir_all(folder).map_err(cannot_write)?;
        }
        let folder = folder.or(destination.parent()).filter(|folder| !folder.as_os_str().is_empty());
        // A new file stays private, as the draft is. It may have been so on the node.
        let draft = NamedTempFile::with_prefix_in(".proxy-sidecar-", folder.unwrap_or(".".as_ref()));
        let draft = draft.map_err(cannot_write)?;
        if let Some(old) = old {
            draft
                .as_file()
                .set_permissions(Permissions::from_mode(old.permissions().mode() & 0o777))
                .map_err(cannot_write)?;
        }
        Ok(Self { destination, draft })
    }

    pub fn push(&mut self, data: &[u8]) -> Result<(), String> {
        self.draft.write_all(data).map_err(|error| format!("cannot write {}: {error}", self.destination.display()))
    }

    pub fn commit(self) -> Result<(), String> {
        let Self { destination, draft } = self;
        let made = destination.parent().map_or(Ok(()), fs::create_dir_all);
        let placed = made.and_then(|()| draft.persist(&destination).map_err(io::Error::from));
        placed.map(drop).map_err(|error| format!("cannot write {}: {error}", destination.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_identity_is_one_folder_whatever_it_holds() {
        let place = |node| destination("/var/log/a".as_ref(), "out".as_ref(), Some(node));
        assert_eq!(place("sv::web::a"), Path::new("out/sv::web::a/a"));
        assert_eq!(place("sv::x::/../../%2F\x1b"), Path::new("out/sv::x::%2F..%2F..%2F%252F%1B/a"));
    }
}
