//! A client of the SPIFFE Workload API.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use prost::Message;
use rustls::RootCertStore;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tonic::{Code, Status, Streaming};

use crate::config::Endpoint;
use crate::identity::certificate::{KeyedChain, split_der};
use crate::identity::roots::{Bundles, Roots};
use crate::identity::spiffe_id::trust_domain;
use crate::net;
use crate::wire::channel::Channel;

mod pb {
    include!(concat!(env!("OUT_DIR"), "/spiffe.workload.rs"));
}

const FETCH: &str = "/SpiffeWorkloadAPI/FetchX509SVID";
/// The API refuses calls without this, so that nobody can be tricked into making one.
const DELIBERATE: (&str, &str) = ("workload.spiffe.io", "true");

/// What the API says of this workload. Each answer replaces all earlier ones.
pub enum Update {
    Svid(Box<KeyedChain>, Bundles),
    /// It has no usable identity now, for this reason.
    Withdrawn(String),
}

/// The workload's identity: first as it stands, then at each change.
pub struct Subscription {
    /// An error is a call that was refused at once, and has not been told of yet.
    updates: Result<Streaming<Bytes>, Option<Status>>,
    _channel: Channel,
}

impl Subscription {
    pub async fn open(socket: &Endpoint) -> Result<Self, String> {
        let connect = async {
            let (connection, _) =
                net::dial(socket).await.map_err(|error| format!("cannot connect to {socket}: {error}"))?;
            let opened = Channel::open(connection, "http://localhost".into()).await;
            opened.map_err(|status| format!("{socket} speaks no HTTP/2: {}", status.message()))
        };
        let mut channel = connect.await.map_err(from_api)?;
        let updates = channel.call(FETCH, &[DELIBERATE], stream::iter([Vec::new()])).await.map_err(Some);
        Ok(Self { updates, _channel: channel })
    }

    /// An error is an API that cannot be asked, which says nothing about the last SVID.
    pub async fn next(&mut self) -> Result<Update, String> {
        let message = match &mut self.updates {
            Ok(updates) => updates.message().await,
            Err(refusal) => refusal.take().map_or(Ok(None), Err),
        };
        match message {
            Ok(Some(response)) => Ok(read(response).unwrap_or_else(|flaw| Update::Withdrawn(from_api(flaw)))),
            Ok(None) => Err(from_api("it ended the stream".to_owned())),
            Err(status) => {
                let reason = from_api(format!("{} ({:?})", status.message(), status.code()));
                if status.code() == Code::PermissionDenied { Ok(Update::Withdrawn(reason)) } else { Err(reason) }
            }
        }
    }
}

fn read(response: Bytes) -> Result<Update, String> {
    let response = pb::X509svidResponse::decode(response).map_err(|error| error.to_string())?;
    let svid = response.svids.first().ok_or("it has no identity for this workload")?;
    let key = PrivatePkcs8KeyDer::from(svid.x509_svid_key.to_vec());
    let own = KeyedChain::new(split_der(&svid.x509_svid)?, key.into())?;
    let home = own.leaf.spiffe_id().or(Some(&svid.spiffe_id)).and_then(trust_domain).unwrap_or_default();
    let mut bundles = Bundles { home: home.to_owned(), ..Bundles::default() };
    for (name, der) in &response.federated_bundles {
        // Some agents leave the scheme out. One partner's damaged bundle must not cost us our identity.
        match roots_in(der) {
            Ok(roots) => {
                bundles.by_domain.insert(trust_domain(name).unwrap_or(name).to_owned(), roots);
            }
            Err(error) => tracing::warn!(%error, trust_domain = name, "ignoring a federated bundle"),
        }
    }
    bundles.by_domain.insert(home.to_owned(), roots_in(&svid.bundle)?);
    Ok(Update::Svid(Box::new(own), bundles))
}

fn roots_in(der: &[u8]) -> Result<Roots, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(split_der(der)?);
    Ok(Arc::new(roots))
}

fn from_api(error: String) -> String {
    format!("the SPIFFE Workload API: {error}")
}
