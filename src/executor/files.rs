//! Opens files that really are under a context's folders. All of it blocks, and runs with the rights of the job's user.
//!
//! A path's links are followed first, and the place that they lead to is judged. That place is then opened with no link
//! allowed on the way, so one that is swapped in meanwhile leads nowhere.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::thread::{self, JoinHandle};

use rustix::fs::{
    self as system, Access, AtFlags, CWD, FallocateFlags, FileType, Gid, Mode, OFlags, ResolveFlags, Uid,
};
use rustix::io::Errno;
use rustix::process::getuid;

use crate::orders::{Upload, new_id};

const NOT_REGULAR: &str = "it is not a regular file";
const USUAL_MODE: u32 = 0o644;
const GROUP_BITS: u32 = 0o070;
const MAX_LINKS: u32 = 8;
/// An upload is synced alongside whenever so much is new, so that little is left to wait for at its end.
const SYNC_STEP: usize = 16 << 20;

fn check_place(real: &Path, folders: &[PathBuf]) -> io::Result<()> {
    if folders.iter().filter_map(|folder| real_folder(folder, MAX_LINKS)).any(|folder| real.starts_with(folder)) {
        return Ok(());
    }
    Err(io::Error::other("it leads out of the context's folders"))
}

/// Where a listed folder is. A link on the way there counts only if no other user can have made or moved it.
fn real_folder(folder: &Path, links_left: u32) -> Option<PathBuf> {
    let is_ours = |metadata: Metadata| metadata.uid() == 0 || metadata.uid() == getuid().as_raw();
    let mut real = PathBuf::new();
    for part in folder.components() {
        if part == Component::ParentDir {
            real.pop();
            continue;
        }
        let next = real.join(part);
        let metadata = next.symlink_metadata().ok()?;
        if !metadata.is_symlink() {
            real = next;
        } else if is_ours(metadata) && is_ours(real.metadata().ok()?) {
            real = real_folder(&real.join(next.read_link().ok()?), links_left.checked_sub(1)?)?;
        } else {
            return None;
        }
    }
    Some(real)
}

fn open_without_links(real: &Path, flags: OFlags) -> io::Result<OwnedFd> {
    match system::openat2(CWD, real, flags | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
        Err(Errno::NOSYS) => Err(io::Error::other("copying files needs Linux 5.6 or later")),
        opened => Ok(opened?),
    }
}

pub fn open_to_read(path: &Path, folders: &[PathBuf]) -> io::Result<File> {
    let real = path.canonicalize()?;
    check_place(&real, folders)?;
    let open = |flags| {
        let file = File::from(open_without_links(&real, flags)?);
        match file.metadata()? {
            metadata if !metadata.is_file() => Err(io::Error::other(NOT_REGULAR)),
            metadata if metadata.nlink() > 1 => {
                Err(io::Error::other("it has another hard link, which may be outside the context's folders"))
            }
            _ => Ok(file),
        }
    };
    // Merely opening a device can do something, so it is looked at first.
    open(OFlags::PATH)?;
    open(OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY)
}

/// A file that is being written, and that nobody sees under its name until it is whole.
pub struct Draft {
    folder: OwnedFd,
    name: OsString,
    file: File,
    /// Its name in the meantime. Where the file system allows, it has none until the last moment.
    hidden_name: String,
    is_linked: bool,
    unsynced: usize,
    syncing: Option<JoinHandle<io::Result<()>>>,
}

impl Draft {
    pub fn create(upload: &Upload, folders: &[PathBuf]) -> io::Result<Self> {
        let real = destination(upload)?;
        let (Some(parent), Some(name)) = (real.parent(), real.file_name()) else {
            return Err(io::Error::other(NOT_REGULAR));
        };
        check_place(&real, folders)?;
        let folder = open_without_links(parent, OFlags::PATH | OFlags::DIRECTORY)?;
        let old = match system::statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(old) if FileType::from_raw_mode(old.st_mode).is_file() => Some(old),
            Ok(_) => return Err(io::Error::other(NOT_REGULAR)),
            Err(Errno::NOENT) => None,
            Err(error) => return Err(error.into()),
        };
        check_place(parent, folders)?;
        // The right to write a folder would be enough to replace a file in it.
        if system::accessat(&folder, name, Access::WRITE_OK, AtFlags::EACCESS) == Err(Errno::ACCESS) {
            return Err(Errno::ACCESS.into());
        }
        let draft = Self::open(folder, name.to_owned())?;
        let mode = old.map(|old| draft.succeed(&old)).or(upload.mode).unwrap_or(USUAL_MODE);
        system::fchmod(&draft.file, Mode::from_raw_mode(mode & 0o777))?;
        // A disk that is too small says so now, and not at the end. Other errors only mean that it cannot tell.
        match system::fallocate(&draft.file, FallocateFlags::KEEP_SIZE, 0, upload.size) {
            Err(error @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG)) => Err(error.into()),
            _ => Ok(draft),
        }
    }

    fn open(folder: OwnedFd, name: OsString) -> io::Result<Self> {
        let hidden_name = format!(".proxy-sidecar-{}", new_id());
        let open = |name: &str, flags| {
            system::openat(&folder, name, flags | OFlags::WRONLY | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR)
        };
        let nameless = open(".", OFlags::TMPFILE).ok().filter(|file| own_path(file).exists());
        let is_linked = nameless.is_none();
        let file = nameless.map_or_else(|| open(&hidden_name, OFlags::CREATE | OFlags::EXCL), Ok)?.into();
        Ok(Self { folder, name, file, hidden_name, is_linked, unsynced: 0, syncing: None })
    }

    /// Takes the old file's owner and group as far as it may. Returns the mode, which gives another group nothing.
    fn succeed(&self, old: &system::Stat) -> u32 {
        let has_group = system::fchown(&self.file, None, Some(Gid::from_raw(old.st_gid))).is_ok();
        // Only root can give a file away.
        let _ = system::fchown(&self.file, Some(Uid::from_raw(old.st_uid)), None);
        if has_group { old.st_mode } else { old.st_mode & !GROUP_BITS }
    }

    pub fn write(&mut self, data: &[u8]) -> io::Result<()> {
        self.file.write_all(data)?;
        self.unsynced += data.len();
        if self.unsynced >= SYNC_STEP && self.syncing.as_ref().is_none_or(JoinHandle::is_finished) {
            self.finish_syncing()?;
            let file = self.file.try_clone()?;
            self.syncing = Some(thread::Builder::new().name("file sync".into()).spawn(move || file.sync_data())?);
            self.unsynced = 0;
        }
        Ok(())
    }

    /// The kernel tells of a failed write only once, so no sync's outcome may be passed over.
    fn finish_syncing(&mut self) -> io::Result<()> {
        let Some(syncing) = self.syncing.take() else { return Ok(()) };
        syncing.join().map_err(|_| io::Error::other("syncing it broke off"))?
    }

    /// Puts it in place of whatever has its name.
    pub fn commit(mut self) -> io::Result<()> {
        self.finish_syncing()?;
        self.file.sync_all()?;
        if !self.is_linked {
            system::linkat(CWD, own_path(&self.file), &self.folder, &self.hidden_name, AtFlags::SYMLINK_FOLLOW)?;
            self.is_linked = true;
        }
        system::renameat(&self.folder, &self.hidden_name, &self.folder, &self.name)?;
        self.is_linked = false;
        // A folder that may be written and not read cannot be synced.
        match system::openat(&self.folder, ".", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()) {
            Ok(folder) => Ok(system::fsync(folder)?),
            Err(_) => Ok(()),
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.is_linked {
            let _ = system::unlinkat(&self.folder, &self.hidden_name, AtFlags::empty());
        }
    }
}

fn own_path(file: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Where the file is to be, with every link followed.
fn destination(upload: &Upload) -> io::Result<PathBuf> {
    let path = match &upload.name {
        Some(name) if upload.path.is_dir() => upload.path.join(name),
        _ => upload.path.clone(),
    };
    let names_a_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
    match (path.canonicalize(), path.parent().zip(path.file_name())) {
        (Err(error), Some((parent, name))) if error.kind() == ErrorKind::NotFound && !names_a_folder => {
            Ok(parent.canonicalize()?.join(name))
        }
        (real, _) => real,
    }
}
