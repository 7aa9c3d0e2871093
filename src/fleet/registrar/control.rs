//! A socket in the state folder. Whoever connects makes the running gateway read its store again, and gets the fleet.

use std::fs::{File, Permissions};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;

use crate::fleet::directory::NodeStatus;
use crate::fleet::files;
use crate::identity::off_thread;

const SOCKET: &str = "gateway.sock";
const TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

type Answer = Result<Vec<NodeStatus>, String>;

/// The caller holds the folder's lock, so a socket that is there is a dead gateway's.
pub fn listen(folder: &Path) -> Result<UnixListener, String> {
    let path = folder.join(SOCKET);
    let bind = || {
        files::remove(&path)?;
        let listener = at_socket(folder, |path| UnixListener::bind(path))?;
        std::fs::set_permissions(&path, Permissions::from_mode(0o600)).map(|()| listener)
    };
    Ok(bind().map_err(files::cannot("listen on", &path))?)
}

/// Serves one asker at a time. `answer` may block.
pub async fn serve(listener: UnixListener, answer: impl Fn() -> Answer + Clone + Send + 'static) {
    loop {
        let Ok((mut connection, _)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            continue;
        };
        let answer = answer.clone();
        let json = off_thread(move || serde_json::to_vec(&answer()).unwrap_or_default()).await;
        // An asker that has gone needs no answer, and one that is slow must not hold up a revocation.
        tokio::spawn(async move { tokio::time::timeout(TIMEOUT, connection.write_all(&json)).await });
    }
}

/// The fleet as the running gateway sees it, once that has read its store again. `None` if no gateway runs.
pub fn ask(folder: &Path) -> Result<Option<Vec<NodeStatus>>, String> {
    let exchange = || {
        let mut connection = at_socket(folder, |path| UnixStream::connect(path))?;
        let mut json = Vec::new();
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.read_to_end(&mut json)?;
        io::Result::Ok(serde_json::from_slice::<Answer>(&json)?)
    };
    match exchange().map_err(|error| (error.kind(), error)) {
        Ok(answer) => answer.map(Some),
        Err((io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused, _)) => Ok(None),
        Err((io::ErrorKind::WouldBlock, _)) => Err(format!("the gateway did not answer in {} s", TIMEOUT.as_secs())),
        Err((_, error)) => Err(files::cannot("ask the gateway on", &folder.join(SOCKET))(error).into()),
    }
}

/// A socket's path may have only about 100 bytes, so a deeper folder is named through a descriptor.
fn at_socket<T>(folder: &Path, act: impl Fn(&Path) -> io::Result<T>) -> io::Result<T> {
    match act(&folder.join(SOCKET)) {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            let folder = File::open(folder)?;
            act(Path::new(&format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd())))
        }
        outcome => outcome,
    }
}
