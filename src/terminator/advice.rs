//! Says in the log which key to set when one of our defaults seems to be in an app's way, once for each backend.

use std::sync::Mutex;

use foldhash::HashSet;

use crate::limits::lock;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Advice {
    KeepAuthorization,
    PreserveHost,
}

#[derive(Default)]
pub struct Adviser {
    given: Mutex<HashSet<(String, Advice)>>,
}

impl Adviser {
    pub fn give(&self, backend: &str, status: u16, advice: Advice) {
        if !lock(&self.given).insert((backend.into(), advice)) {
            return;
        }
        match advice {
            Advice::KeepAuthorization => tracing::warn!(
                backend,
                status,
                "the backend refused a request whose Authorization header we dropped; if it needs that header, \
                 set `keep_headers: [authorization]` on it"
            ),
            Advice::PreserveHost => tracing::warn!(
                backend,
                status,
                "the backend refused a request whose Origin is not the Host that we sent; if it compares the two, \
                 set `preserve_host: true` on it"
            ),
        }
    }
}
