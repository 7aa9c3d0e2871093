//! Small files in the state folder, which are whole even after a power cut.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use tempfile::NamedTempFile;

pub fn replace_file(path: &Path, content: &str) -> Result<(), String> {
    let folder = path.parent().unwrap_or(path);
    let write = || -> io::Result<()> {
        let mut draft = NamedTempFile::new_in(folder)?;
        draft.write_all(content.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(path)?;
        File::open(folder)?.sync_all()
    };
    write().map_err(|error| format!("cannot write {}: {error}", path.display()))
}
