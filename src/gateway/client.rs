//! A client that has been admitted.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use bytes::Bytes;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::upward::Successor;
use crate::fleet::Admission;
use crate::limits::Slots;

#[derive(Default)]
pub struct Client {
    pub number: u64,
    pub topic: String,
    /// The same for every session of one identity, so that more sessions get no larger share.
    pub party: u64,
    /// Whoever presents it may take the identity over, as a client does after losing its connection.
    pub secret: String,
    /// It only calls out, so it does not hold the identity.
    pub guest: bool,
    /// It wants to be told as its chunks leave for a stock peer.
    pub paced: bool,
    /// It needs no map in a head that has its headers in a block.
    pub reads_blocks: bool,
    /// `None` for this process's own surfaces.
    pub admission: Option<Admission>,
    /// The connection that the session moves to when the client ends its stream.
    pub successor: Mutex<Option<Box<Successor>>>,
    /// Keeps the one that it last moved from, while the client reads the rest of that.
    pub former: Mutex<Option<AbortOnDropHandle<()>>>,
    /// Where the session began.
    pub address: Option<SocketAddr>,
    pub since: Option<SystemTime>,
    /// Those to the directory that have not been answered.
    pub questions: Arc<Slots>,
    /// The encoded headers of its direct requests.
    pub stamps: Bytes,
    /// Nothing more of it is read.
    pub over: CancellationToken,
}

#[cfg(test)]
impl Client {
    pub fn for_test(number: u64, topic: &str) -> Arc<Self> {
        Arc::new(Self { number, party: number, topic: topic.into(), ..Self::default() })
    }
}
