//! One request to the portal, and what has become known about it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Response, Version, header};

use super::cookies;
use super::fetch::field;
use super::settings::Settings;
use super::shared::Shared;
use crate::config::Destination;
use crate::failure::{Failure, FailureKind};
use crate::observe::Person;
use crate::outbound::{Client, Reply};
use crate::policy::User;
use crate::policy::headers::tokens;

/// The other end of a connection.
pub struct Peer {
    pub shared: Arc<Shared>,
    pub address: SocketAddr,
    /// A request on it has been allowed by a role, or has shown a session.
    is_known: AtomicBool,
}

impl Peer {
    pub fn new(shared: Arc<Shared>, address: SocketAddr) -> Self {
        Self { shared, address, is_known: false.into() }
    }

    pub fn ip(&self) -> IpAddr {
        self.address.ip().to_canonical()
    }

    pub fn is_known(&self) -> bool {
        self.is_known.load(Relaxed)
    }
}

pub struct Visit<'a> {
    pub peer: &'a Peer,
    pub shared: &'a Arc<Shared>,
    pub settings: &'a Settings,
    pub client: &'a Client,
    pub request: Parts,
    /// Once a proof has held.
    pub user: Option<Arc<User>>,
    /// What the user has been refused.
    pub wanted: Destination,
}

impl Visit<'_> {
    pub fn person(&self) -> Person<'_> {
        Person { user: self.user.as_ref().map_or("", |user| &user.name), address: self.peer.ip() }
    }

    /// The connection is no longer a stranger's.
    pub fn welcome(&self) {
        self.peer.is_known.store(true, Relaxed);
        self.client.account.recognise();
    }

    /// A reload ends all that rests on another provider, but cannot see a proof that is still being judged.
    pub fn check_provider_stands(&self) -> Result<(), Failure> {
        match &*self.shared.settings.load() {
            Some(now) if now.config.oidc.names_people_as(&self.settings.config.oidc) => Ok(()),
            _ => Err(FailureKind::Unavailable.because("the portal's provider has just changed; try again")),
        }
    }

    pub fn query(&self, name: &str) -> Option<String> {
        field(self.request.uri.query()?.as_bytes(), name)
    }

    /// As `curl --proxy` asks for an `http://` URL, with a token for the proxy or with no proof at all.
    pub fn is_sent_to_a_proxy(&self) -> bool {
        let Parts { version, uri, headers, .. } = &self.request;
        let has = |name: &str| headers.contains_key(name);
        let has_other_proof = || has("authorization") || cookies::named(headers, cookies::SESSION).next().is_some();
        let has_whole_url = *version < Version::HTTP_2 && uri.authority().is_some();
        has_whole_url && (has("proxy-authorization") || (has("proxy-connection") && !has_other_proof()))
    }

    pub fn takes_html(&self) -> bool {
        let is_html =
            |item: &str| item.split(';').next().is_some_and(|kind| kind.trim().eq_ignore_ascii_case("text/html"));
        tokens(&self.request.headers, header::ACCEPT).any(is_html)
    }

    /// Whether it is a browser's, and can be asked for again after a login.
    pub fn can_log_in(&self) -> bool {
        self.request.method == Method::GET && self.takes_html()
    }

    pub fn reply(&self, response: Response<Bytes>) -> Response<Reply> {
        response.map(|body| Reply::whole(body, &self.client.account))
    }
}
