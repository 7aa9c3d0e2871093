//! The portal's certificate, which follows its files.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio_rustls::TlsAcceptor;

use crate::config;
use crate::identity::{KeyedChain, acceptor, off_thread};

const LOOK_AGAIN: Duration = Duration::from_secs(1);

pub struct Certificate(ArcSwap<Loaded>);

struct Loaded {
    own: KeyedChain,
    acceptor: TlsAcceptor,
}

impl Loaded {
    fn read(config: &config::Portal) -> Result<Self, String> {
        let own = KeyedChain::from_files("portal.tls", &config.cert_file, &config.key_file)?;
        Ok(Self { acceptor: acceptor(&own, None)?, own })
    }
}

impl Certificate {
    /// It blocks.
    pub fn read(config: &config::Portal) -> Result<Self, String> {
        Loaded::read(config).map(ArcSwap::from_pointee).map(Self)
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.0.load().acceptor.clone()
    }

    /// A wildcard stands for one label, as it does for a browser.
    pub fn names(&self, host: &str) -> bool {
        let wildcard = host.split_once('.').map(|(_, domain)| format!("*.{domain}")).unwrap_or_default();
        let covers = |name: &String| name.eq_ignore_ascii_case(host) || name.eq_ignore_ascii_case(&wildcard);
        self.0.load().own.leaf.hosts.iter().any(covers)
    }

    /// Files that do not make a pair, as between two steps of a renewal, leave the old certificate in use.
    pub async fn follow(&self, config: &Arc<config::Portal>) {
        let mut complaint = None;
        loop {
            tokio::time::sleep(LOOK_AGAIN).await;
            let config = config.clone();
            let read = off_thread(move || Loaded::read(&config)).await;
            let reason = read.as_ref().err().cloned();
            match read {
                Ok(new) if new.own.signer.cert != self.0.load().own.signer.cert => {
                    self.0.store(Arc::new(new));
                    tracing::info!("the portal has a new certificate");
                }
                Err(_) if reason != complaint => tracing::warn!(reason, "the portal keeps its old certificate"),
                _ => {}
            }
            complaint = reason;
        }
    }
}
