//! Files in a state folder: private, and whole even after a power cut.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct FileError {
    pub message: String,
    /// Waiting cannot cure it, as it can a full disk or a lack of descriptors.
    pub is_lasting: bool,
}

impl FileError {
    pub fn lasting(message: String) -> Self {
        Self { message, is_lasting: true }
    }
}

impl From<FileError> for String {
    fn from(error: FileError) -> Self {
        error.message
    }
}

/// Words for a failure to `act` on `path`.
pub fn cannot(act: &str, path: &Path) -> impl Fn(io::Error) -> FileError {
    const LASTING: [ErrorKind; 8] = [
        ErrorKind::PermissionDenied,
        ErrorKind::ReadOnlyFilesystem,
        ErrorKind::NotFound,
        ErrorKind::AlreadyExists,
        ErrorKind::NotADirectory,
        ErrorKind::IsADirectory,
        ErrorKind::InvalidFilename,
        ErrorKind::InvalidData,
    ];
    move |error| FileError {
        message: format!("cannot {act} {}: {error}", path.display()),
        is_lasting: LASTING.contains(&error.kind()),
    }
}

pub fn newer_format(path: &Path, found: i64, known: i64) -> FileError {
    FileError::lasting(format!(
        "{} is in format {found}, and this proxy-sidecar reads none after format {known}; run the version that wrote it",
        path.display()
    ))
}

pub fn create_folder(path: &Path) -> Result<(), FileError> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(cannot("create", path))
}

/// Fails with `AlreadyExists` if the file is there.
fn create_private(path: &Path) -> io::Result<File> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    // A command run under sudo must not leave a file that the service's own user cannot read.
    // Not every file system has owners.
    if rustix::process::geteuid().is_root() {
        let _ = fchown(&file, Some(folder_of(path).metadata()?.uid()), None);
    }
    Ok(file)
}

/// Makes an empty file unless there is one.
pub fn ensure_private(path: &Path) -> Result<(), FileError> {
    match create_private(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(cannot("create", path)(error)),
        _ => Ok(()),
    }
}

/// Replaces the file in one step. The caller keeps other writers out.
pub fn replace(path: &Path, content: &str) -> Result<(), FileError> {
    let draft = path.with_added_extension("tmp");
    let write = || {
        remove(&draft)?;
        let mut file = create_private(&draft)?;
        file.write_all(content.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(folder_of(path))?.sync_all()
    };
    let outcome = write();
    if outcome.is_err() {
        let _ = remove(&draft);
    }
    outcome.map_err(cannot("write", path))
}

/// `None` if there is no such file. A byte-order mark is left out.
pub fn read(path: &Path) -> Result<Option<String>, FileError> {
    let text = if_found(fs::read_to_string(path)).map_err(cannot("read", path))?;
    Ok(text.map(|text| text.replace('\u{feff}', "")))
}

pub fn remove(path: &Path) -> io::Result<()> {
    if_found(fs::remove_file(path)).map(drop)
}

fn if_found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}
