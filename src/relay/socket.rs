//! The relay's unix socket, and its file.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{UnixListener, UnixStream};

const BACKLOG: i32 = 1024;

pub struct UnixSocket {
    // Dropped first: while the listener lives, no other file can be given its inode.
    file: SocketFile,
    listener: UnixListener,
}

/// Removes the file when dropped, unless another has taken its place.
struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl UnixSocket {
    pub fn bind(path: &Path) -> io::Result<Self> {
        let address = SockAddr::unix(path)?;
        DirBuilder::new().recursive(true).mode(0o755).create(path.parent().unwrap_or(path))?;
        remove_if_dead(path, &address)?;
        let socket = new_socket()?;
        socket.bind(&address)?;
        let file = SocketFile { path: path.into(), inode: fs::symlink_metadata(path)?.ino() };
        // Nobody can connect before `listen`, so the mode that the file was made with never counts.
        fs::set_permissions(path, Permissions::from_mode(0o660))?;
        socket.listen(BACKLOG)?;
        Ok(Self { file, listener: UnixListener::from_std(socket.into())? })
    }

    pub fn path(&self) -> &Path {
        &self.file.path
    }

    /// Running out of descriptors is waited out.
    pub async fn accept(&self) -> UnixStream {
        loop {
            match self.listener.accept().await {
                Ok((connection, _)) => return connection,
                Err(error) => tracing::warn!(%error, "cannot accept a sandbox"),
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn new_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true).map(|()| socket)
}

/// Clears away the socket of a process that was killed, and nothing else.
fn remove_if_dead(path: &Path, address: &SockAddr) -> io::Result<()> {
    let Ok(file) = fs::symlink_metadata(path) else { return Ok(()) };
    if !file.file_type().is_socket() {
        return Err(io::Error::other("something that is not a socket is there; move it, or choose another path"));
    }
    match new_socket()?.connect(address) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
        _ => Err(io::Error::other("another process is listening there")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(path: &Path) -> String {
        UnixSocket::bind(path).err().unwrap().to_string()
    }

    #[tokio::test]
    async fn only_a_dead_socket_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let [dead, file, link] = ["dead", "file", "link"].map(|name| folder.path().join(name));
        drop(std::os::unix::net::UnixListener::bind(&dead).unwrap());
        fs::write(&file, "precious").unwrap();
        std::os::unix::fs::symlink(&dead, &link).unwrap();

        assert!(refusal(&file).contains("not a socket") && refusal(&link).contains("not a socket"));
        let _live = UnixSocket::bind(&dead).unwrap();
        assert!(refusal(&dead).contains("another process"));
        assert!(UnixStream::connect(&dead).await.is_ok());
        assert_eq!(fs::read_to_string(&file).unwrap(), "precious");
    }

    #[tokio::test]
    async fn the_file_is_for_owner_and_group_and_goes_only_with_its_own_socket() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("new/folder/relay.sock");
        let first = UnixSocket::bind(&path).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o660);
        fs::remove_file(&path).unwrap();
        let second = UnixSocket::bind(&path).unwrap();
        drop(first);
        assert!(path.exists());
        drop(second);
        assert!(!path.exists());
    }
}
