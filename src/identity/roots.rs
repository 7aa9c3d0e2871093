//! Trust anchors: a file's, the system's, and those of SPIFFE trust domains.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use rustls::RootCertStore;
use tokio::sync::OnceCell;

use super::certificate::read_chain;
use super::curves;
use super::files::off_thread;

pub type Roots = Arc<RootCertStore>;

/// The roots that the Workload API gave, by trust domain.
#[derive(Debug, Clone, Default)]
pub struct Bundles {
    /// The workload's own domain. The others are federated.
    pub home: String,
    pub by_domain: BTreeMap<String, Roots>,
}

pub fn from_file(path: &Path) -> Result<Roots, String> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(read_chain(path)?);
    let complaints: Vec<_> =
        store.roots.iter().filter_map(|root| curves::complaint(&root.subject_public_key_info)).collect();
    if complaints.len() < store.len() {
        return Ok(Arc::new(store));
    }
    let cause = complaints.first().map(|complaint| format!(": {complaint}")).unwrap_or_default();
    Err(format!("no certificate in {} can serve as a CA{cause}", path.display()))
}

/// The system's roots, or those in `SSL_CERT_FILE` and `SSL_CERT_DIR`. A failure is tried again at the next call.
pub async fn of_system() -> Result<Roots, String> {
    static ROOTS: OnceCell<Roots> = OnceCell::const_new();
    ROOTS.get_or_try_init(|| off_thread(load_system)).await.cloned()
}

fn load_system() -> Result<Roots, String> {
    let found = rustls_native_certs::load_native_certs();
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(found.certs);
    // The crate's own reader passes over a block that follows a byte-order mark.
    if let Some(file) = std::env::var_os("SSL_CERT_FILE")
        && let Ok(named) = from_file(Path::new(&file))
    {
        let missed: Vec<_> = named.roots.iter().filter(|root| !store.roots.contains(root)).cloned().collect();
        store.extend(missed);
    }
    if !store.is_empty() {
        return Ok(Arc::new(store));
    }
    let cause = found.errors.first().map(|error| format!(" ({error})")).unwrap_or_default();
    Err(format!("this system has no root certificates{cause}; install them, or name a file in SSL_CERT_FILE"))
}
