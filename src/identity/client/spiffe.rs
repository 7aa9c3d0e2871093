//! A client of the SPIFFE Workload API.

use bytes::Bytes;
use futures_util::stream;
use prost::Message;
use rustls::RootCertStore;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tonic::{Status, Streaming};

use super::source::Material;
use super::{open, reach};
use crate::config::Endpoint;
use crate::identity::certificate::{KeyedChain, split_der};
use crate::wire::channel::Channel;

pub mod pb {
    include!(concat!(env!("OUT_DIR"), "/spiffe.workload.rs"));
}

const FETCH: &str = "/SpiffeWorkloadAPI/FetchX509SVID";
/// The API refuses calls without this, so that nobody can be tricked into making one.
const DELIBERATE: (&str, &str) = ("workload.spiffe.io", "true");

/// The workload's identity: first as it stands, then at each rotation.
pub struct Subscription {
    updates: Streaming<Bytes>,
    _channel: Channel,
}

impl Subscription {
    pub async fn open(socket: &Endpoint) -> Result<Self, String> {
        let connect = async { open(reach(socket).await?, "http", socket).await };
        let mut channel = connect.await.map_err(from_api)?;
        let updates = channel.call(FETCH, &[DELIBERATE], stream::iter([Vec::new()])).await.map_err(refused)?;
        Ok(Self { updates, _channel: channel })
    }

    pub async fn next(&mut self) -> Result<Material, String> {
        let update = self.updates.message().await.map_err(refused)?;
        update.ok_or_else(|| "it ended the stream".to_owned()).and_then(material).map_err(from_api)
    }
}

fn material(update: Bytes) -> Result<Material, String> {
    let update = pb::X509svidResponse::decode(update).map_err(|error| error.to_string())?;
    let svid = update.svids.first().ok_or("it has no identity for this workload")?;
    let key = PrivatePkcs8KeyDer::from(svid.x509_svid_key.to_vec());
    let mut bundle = RootCertStore::empty();
    bundle.add_parsable_certificates(split_der(&svid.bundle)?);
    Ok(Material { own: KeyedChain::new(split_der(&svid.x509_svid)?, key.into())?, bundle })
}

fn refused(status: Status) -> String {
    from_api(format!("{} ({:?})", status.message(), status.code()))
}

fn from_api(error: String) -> String {
    format!("the SPIFFE Workload API: {error}")
}
