//! What one connection has proved: that it holds a key which the CA certified for an identity.

use tokio::sync::watch;

use super::ca::KeyId;
use crate::fleet::time::UnixMs;
use crate::identity::Facts;
use crate::wire::unix_ms;

#[derive(Debug)]
pub struct Pass {
    pub identity: String,
    /// The certificate of its handshake, until it is issued a newer one.
    certified: watch::Sender<Certified>,
}

#[derive(Debug, Clone)]
pub struct Certified {
    pub key: KeyId,
    pub expires: UnixMs,
}

impl Pass {
    pub fn new(identity: String, certified: Certified) -> Self {
        Self { identity, certified: watch::Sender::new(certified) }
    }

    pub fn of(leaf: &Facts) -> Self {
        let certified = Certified { key: leaf.key_digest.into(), expires: unix_ms(leaf.not_after) };
        Self::new(leaf.common_name.clone().unwrap_or_default(), certified)
    }

    pub fn certified(&self) -> Certified {
        self.certified.borrow().clone()
    }

    pub fn renew(&self, certified: Certified) {
        self.certified.send_replace(certified);
    }

    pub async fn lasts_beyond(&self, time: UnixMs) {
        // It cannot fail, since `self` is the sender.
        let _ = self.certified.subscribe().wait_for(|certified| certified.expires > time).await;
    }
}
