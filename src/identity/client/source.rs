//! Where the client certificate comes from, and keeping it fresh.

use std::convert::Infallible;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwapOption;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::{sleep, timeout};

use super::spiffe::{Subscription, Update};
use crate::config::{CertificateSource, Endpoint};
use crate::identity::certificate::KeyedChain;
use crate::identity::files::off_thread;
use crate::identity::roots::Bundles;

/// Short enough to leave time for the handshake within one attempt to dial.
const FETCH_TIMEOUT: Duration = Duration::from_secs(7);
const RECHECK: Duration = Duration::from_secs(5);
const MAX_OUTPUT: u64 = 1 << 20;
const MAX_COMPLAINT: usize = 300;

pub struct Material {
    pub own: KeyedChain,
    /// Roots that came with the certificate. Only SPIFFE has any.
    pub bundles: Option<Bundles>,
}

impl From<KeyedChain> for Material {
    fn from(own: KeyedChain) -> Self {
        Self { own, bundles: None }
    }
}

pub struct Certificates {
    source: CertificateSource,
    current: ArcSwapOption<Material>,
}

impl Certificates {
    /// Files are read now. The other sources are not asked until their certificate is needed.
    pub fn new(source: CertificateSource) -> Result<Self, String> {
        let current = match &source {
            CertificateSource::Files { cert_file, key_file } => {
                Some(KeyedChain::from_files("gateway.tls", cert_file, key_file)?.into())
            }
            CertificateSource::Command(_) | CertificateSource::Spiffe(_) => None,
        };
        Ok(Self { source, current: ArcSwapOption::from_pointee(current) })
    }

    pub fn current(&self) -> Option<Arc<Material>> {
        self.current.load_full()
    }

    /// The source's newest. While the source fails, as between the writes of two files, the last good one serves.
    pub async fn for_handshake(&self) -> Result<Arc<Material>, String> {
        self.refresh().await.or_else(|error| {
            let Some(last) = self.current().filter(|last| last.own.leaf.not_after > SystemTime::now()) else {
                return Err(format!("cannot get a client certificate: {error}"));
            };
            tracing::warn!(%error, "cannot get a new client certificate; using the last one");
            Ok(last)
        })
    }

    pub async fn keep_fresh(&self) -> Infallible {
        let mut reported = None;
        loop {
            let failure = match &self.source {
                CertificateSource::Spiffe(socket) => self.follow(socket).await.err(),
                CertificateSource::Files { .. } => self.refresh().await.err(),
                CertificateSource::Command(_) => {
                    sleep(self.until_half_is_left()).await;
                    self.refresh().await.err()
                }
            };
            if let Some(error) = failure.as_ref().filter(|_| failure != reported) {
                tracing::warn!(%error, "cannot refresh the client certificate");
            }
            reported = failure;
            if !matches!(self.source, CertificateSource::Command(_)) {
                sleep(RECHECK).await;
            }
        }
    }

    /// Looking at a file or a socket costs nothing, but a command may have a certificate issued at each run.
    fn until_half_is_left(&self) -> Duration {
        let expiry = self.current().map(|material| material.own.leaf.not_after);
        let left = expiry.and_then(|expiry| expiry.duration_since(SystemTime::now()).ok()).unwrap_or_default();
        (left / 2).max(RECHECK)
    }

    async fn follow(&self, socket: &Endpoint) -> Result<Infallible, String> {
        let mut subscription = Subscription::open(socket).await?;
        loop {
            if let Err(error) = self.take(subscription.next().await?) {
                tracing::warn!(%error, "there is no client certificate now");
            }
        }
    }

    async fn refresh(&self) -> Result<Arc<Material>, String> {
        let fetch = async {
            match self.source.clone() {
                CertificateSource::Files { cert_file, key_file } => {
                    let own = off_thread(move || KeyedChain::from_files("gateway.tls", &cert_file, &key_file)).await?;
                    Ok(self.adopt(own.into()))
                }
                CertificateSource::Command(command) => Ok(self.adopt(run(&command).await?.into())),
                CertificateSource::Spiffe(socket) => self.take(Subscription::open(&socket).await?.next().await?),
            }
        };
        let late = |_| format!("the certificate's source gave nothing within {} s", FETCH_TIMEOUT.as_secs());
        timeout(FETCH_TIMEOUT, fetch).await.map_err(late)?
    }

    fn take(&self, update: Update) -> Result<Arc<Material>, String> {
        match update {
            Update::Svid(own, bundles) => Ok(self.adopt(Material { own: *own, bundles: Some(bundles) })),
            Update::Withdrawn(reason) => {
                self.current.store(None);
                Err(reason)
            }
        }
    }

    fn adopt(&self, material: Material) -> Arc<Material> {
        let material = Arc::new(material);
        let previous = self.current.swap(Some(material.clone()));
        if previous.is_some_and(|previous| previous.own.signer.cert != material.own.signer.cert) {
            let expires = humantime::format_rfc3339_seconds(material.own.leaf.not_after);
            tracing::info!(%expires, "the client certificate has changed");
        }
        material
    }
}

/// Errors name the program alone: its arguments and its output can hold secrets.
async fn run(command: &[String]) -> Result<KeyedChain, String> {
    let (program, arguments) = command.split_first().ok_or("the certificate command is empty")?;
    let cannot_run = |error| format!("cannot run {program}: {error}");
    let mut child = tokio::process::Command::new(program)
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .map_err(cannot_run)?;
    let (stdout, stderr) = (read_bounded(child.stdout.take()), read_bounded(child.stderr.take()));
    let (pem, complaints, status) = tokio::try_join!(stdout, stderr, child.wait()).map_err(cannot_run)?;
    if !status.success() {
        let complaints = String::from_utf8_lossy(&complaints);
        let last = complaints.trim().lines().last().unwrap_or("it printed no error");
        return Err(format!("{program} failed ({status}): {}", &last[..last.floor_char_boundary(MAX_COMPLAINT)]));
    }
    KeyedChain::from_pem(&pem).map_err(|error| format!("in the output of {program}, {error}"))
}

async fn read_bounded(pipe: Option<impl AsyncRead + Unpin>) -> std::io::Result<Vec<u8>> {
    let mut output = Vec::new();
    if let Some(pipe) = pipe
        && pipe.take(MAX_OUTPUT).read_to_end(&mut output).await? as u64 == MAX_OUTPUT
    {
        return Err(std::io::Error::other("it prints too much"));
    }
    Ok(output)
}
