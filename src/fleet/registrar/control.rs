//! A socket in the state folder. Whoever connects makes the running gateway read its store again, and gets the fleet.

use std::fs::{File, Permissions};
use std::io::{self, BufReader};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Weak;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;
use tokio::time::timeout;

use crate::fleet::directory::NodeStatus;
use crate::fleet::files;
use crate::identity::off_thread;

const SOCKET: &str = "gateway.sock";
const TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

/// Commands and gateways of version 0.1.0 have this form too.
type Answer = Result<Vec<NodeStatus>, String>;

/// The running gateway.
pub trait Fleet: Send + Sync + 'static {
    /// Takes in what commands have written to the store. It blocks.
    fn catch_up(&self) -> Result<(), String>;
    /// Some of the nodes that follow an identity, and none only at the end.
    fn page_after(&self, identity: &str) -> Vec<NodeStatus>;
}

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

/// Reads the store for one asker at a time.
pub async fn serve(listener: UnixListener, fleet: Weak<impl Fleet>) {
    loop {
        let Ok((connection, _)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            continue;
        };
        let running = fleet.clone();
        let caught_up = off_thread(move || running.upgrade().ok_or("the gateway is starting or stopping")?.catch_up());
        // An asker that has gone needs no answer, and one that is slow must not hold up a revocation.
        tokio::spawn(answer(connection, caught_up.await, fleet.clone()));
    }
}

/// Writes an [`Answer`] a page at a time, so that a large fleet takes little memory and holds up no traffic.
async fn answer(
    mut connection: tokio::net::UnixStream,
    caught_up: Result<(), String>,
    fleet: Weak<impl Fleet>,
) -> io::Result<()> {
    let mut write = async |json: &[u8]| timeout(TIMEOUT, connection.write_all(json)).await?;
    if let Err(reason) = caught_up {
        return write(&serde_json::to_vec(&Answer::Err(reason))?).await;
    }
    write(br#"{"Ok":["#).await?;
    let mut last = String::new();
    loop {
        let page = fleet.upgrade().ok_or(io::ErrorKind::Interrupted)?.page_after(&last);
        if page.is_empty() {
            return write(b"]}").await;
        }
        let mut json = Vec::new();
        for node in page {
            json.extend((!last.is_empty()).then_some(b','));
            serde_json::to_writer(&mut json, &node)?;
            last = node.identity;
        }
        write(&json).await?;
        tokio::task::yield_now().await;
    }
}

/// The fleet as the running gateway sees it, once that has read its store again. `None` if no gateway runs.
pub fn ask(folder: &Path) -> Result<Option<Vec<NodeStatus>>, String> {
    let exchange = || {
        let connection = at_socket(folder, |path| UnixStream::connect(path))?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        io::Result::Ok(serde_json::from_reader::<_, Answer>(BufReader::new(connection))?)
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
