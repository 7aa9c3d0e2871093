//! The terminator's configuration, together with the TLS files that it names.

use std::sync::Arc;

use foldhash::HashMap;

use super::dial::Server;
use crate::config::{self, Backend, BackendTlsFiles, HttpUrl};
use crate::identity::BackendConnector;

pub struct Settings {
    pub(super) config: Arc<config::Terminator>,
    /// Backends that name the same files share an entry.
    tls: HashMap<BackendTlsFiles, Arc<BackendConnector>>,
}

impl Settings {
    /// Reads the files, so it blocks.
    pub fn load(config: &Arc<config::Terminator>) -> Result<Self, String> {
        let backends = config.backends.iter().enumerate().map(|(index, backend)| (Some(index), &backend.tls));
        let lookup = config.grant_lookup.iter().map(|lookup| (None, &lookup.tls));
        let mut tls = HashMap::default();
        for (index, files) in backends.chain(lookup) {
            if tls.contains_key(files) {
                continue;
            }
            let section = match index {
                Some(index) => format!("terminator.backends[{index}].tls"),
                None => "terminator.grant_lookup.tls".into(),
            };
            tls.insert(files.clone(), Arc::new(BackendConnector::load(&section, files)?));
        }
        Ok(Self { config: config.clone(), tls })
    }

    /// `files` must be from this configuration.
    pub(super) fn server<'a>(&'a self, url: &'a HttpUrl, files: &BackendTlsFiles) -> Server<'a> {
        Server { url, tls: url.tls.then(|| &self.tls[files]), proxy: None, http2: url.h2c }
    }

    /// `backend` must be from this configuration.
    pub(super) fn backend<'a>(&'a self, url: &'a HttpUrl, backend: &'a Backend) -> Server<'a> {
        Server { proxy: backend.proxy.as_ref(), ..self.server(url, &backend.tls) }
    }
}
