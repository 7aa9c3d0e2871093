//! Files in a state folder: private, and whole even after a power cut.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

/// Words for a failure to `act` on `path`.
pub fn cannot(act: &str, path: &Path) -> impl Fn(io::Error) -> String {
    move |error| format!("cannot {act} {}: {error}", path.display())
}

pub fn create_folder(path: &Path) -> Result<(), String> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(cannot("create", path))
}

/// Fails with `AlreadyExists` if the file is there.
pub fn create_private(path: &Path) -> io::Result<File> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    // A command run under sudo must not leave a file that the service's own user cannot read.
    if rustix::process::geteuid().is_root() {
        drop(fchown(&file, Some(folder_of(path).metadata()?.uid()), None));
    }
    Ok(file)
}

/// Makes an empty file unless there is one.
pub fn ensure_private(path: &Path) -> Result<(), String> {
    match create_private(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(cannot("create", path)(error)),
        _ => Ok(()),
    }
}

/// Replaces the file in one step. The caller keeps other writers out.
pub fn replace(path: &Path, content: &str) -> Result<(), String> {
    let write = || {
        let draft = path.with_added_extension("tmp");
        remove(&draft)?;
        let mut file = create_private(&draft)?;
        file.write_all(content.as_bytes())?;
        file.sync_all()?;
        fs::rename(draft, path)?;
        File::open(folder_of(path))?.sync_all()
    };
    write().map_err(cannot("write", path))
}

/// `None` if there is no such file.
pub fn read(path: &Path) -> Result<Option<String>, String> {
    if_found(fs::read_to_string(path)).map_err(cannot("read", path))
}

pub fn remove(path: &Path) -> io::Result<()> {
    if_found(fs::remove_file(path)).map(drop)
}

fn if_found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}
