//! Redeeming tokens, which anyone may try.

use std::net::IpAddr;

use rcgen::PublicKeyData;
use tonic::{Code, Status};

use super::ca::{KeyId, ProvenKey};
use super::pass::{Certified, Pass};
use super::record::Record;
use super::store::{Fate, StoredNode, StoredToken, Tables, unusable};
use super::{FAILURES_PER_SOURCE, Registrar, Terms};
use crate::fleet::names::{group_stem, identity_in_group};
use crate::fleet::protocol::pb;
use crate::fleet::time::UnixMs;
use crate::fleet::token::{Flaw, Token};
use crate::identity::source;
use crate::limits::lock;

/// One node's try at a token.
struct Attempt<'a> {
    from: IpAddr,
    token: &'a Token,
    key: &'a KeyId,
    /// The last part of its identity, if the token leaves it the choice.
    specifier: &'a str,
    expires: UnixMs,
}

enum Redeemed {
    Now(Box<StoredNode>),
    /// The node never got the answer, and asks again with the same key. This is the identity that it was given.
    Before(String),
}

impl From<Flaw> for Status {
    fn from(flaw: Flaw) -> Self {
        Self::unauthenticated(flaw.to_string())
    }
}

impl Registrar {
    /// A token cannot be guessed, so a good one is never held up: behind an ingress, all nodes share one address.
    pub(super) fn count_failure(&self, from: IpAddr, refusal: Status) -> Status {
        if refusal.code() == Code::Unavailable {
            return refusal;
        }
        let mut failures = lock(&self.failures);
        if failures.is_full(source(from)) {
            return Status::resource_exhausted(format!(
                "too many failed enrollments from {from}: the limit is {FAILURES_PER_SOURCE} a minute; this one failed \
                 too ({})",
                refusal.message()
            ));
        }
        failures.record(source(from));
        tracing::warn!(%from, reason = refusal.message(), "an enrollment was refused");
        refusal
    }

    /// Anyone can sign a token with a CA of their own, and that must not get them as far as the store.
    pub(super) fn own_token(&self, text: &str) -> Result<Token, Status> {
        let token = Token::parse(text)?;
        if token.ca_key == self.ca.key().der_bytes() { Ok(token) } else { Err(Flaw::Foreign.into()) }
    }

    /// Returns the node's certificate and the CA's. It blocks.
    pub(super) fn enroll(&self, from: IpAddr, request: &pb::EnrollRequest, terms: Terms) -> Result<String, Status> {
        let failed = |refusal| self.count_failure(from, refusal);
        let token = self.own_token(&request.token).map_err(failed)?;
        let key = ProvenKey::from_request(&request.signing_request).map_err(failed)?;
        let expires = self.expiry(terms);
        let attempt = Attempt { from, token: &token, key: &key.id, specifier: &request.specifier, expires };
        let mut store = lock(&self.store);
        let outcome = store.transact(|tables| self.redeem(tables, &attempt));
        match outcome.map_err(|error| unusable(&token.identity, &error))? {
            Ok(Redeemed::Now(node)) => {
                let identity = node.identity.clone();
                lock(&self.roster).enroll(*node);
                self.changes.notify_one();
                tracing::info!(identity, %from, "a node has enrolled");
                self.ca.certify_node(&identity, &key, self.now(), expires)
            }
            Ok(Redeemed::Before(identity)) => {
                drop(store);
                let pass = Pass::new(identity, Certified { key: key.id, expires: 0 });
                self.allow_certificate(&pass, terms)?;
                self.certify(&pass, &request.signing_request, terms)
            }
            // The token is good, so this does not count against its source.
            Err(flaw @ (Flaw::NameTaken(_) | Flaw::BadName(_) | Flaw::NoName)) => {
                tracing::warn!(%from, reason = %flaw, "an enrollment was refused");
                Err(flaw.into())
            }
            Err(flaw) => Err(failed(flaw.into())),
        }
    }

    fn redeem(&self, tables: &Tables, attempt: &Attempt) -> rusqlite::Result<Result<Redeemed, Flaw>> {
        let Some(token) = tables.token(&attempt.token.id)? else { return Ok(Err(Flaw::Foreign)) };
        if let Some(identity) = tables.redemption(&token, attempt.key)?
            && tables.record(&identity)?.is_some_and(|record| record.is_held_with(attempt.key))
        {
            return Ok(Ok(Redeemed::Before(identity)));
        }
        match token.fate {
            Fate::Open if self.now() < token.expires => {}
            Fate::Open => return Ok(Err(Flaw::Expired(token.expires))),
            Fate::Used(at, _) if group_stem(&token.identity).is_some() => return Ok(Err(Flaw::UsedUp(at))),
            Fate::Used(at, _) => return Ok(Err(Flaw::Used(at))),
            Fate::Withdrawn => return Ok(Err(Flaw::Withdrawn)),
        }
        match group_stem(&token.identity) {
            Some(stem) => self.redeem_in_group(tables, stem, &token, attempt),
            None => write_node(tables, token.identity.clone(), &token, attempt).map(Ok),
        }
    }

    /// The name is looked for in the transaction that takes it, so no two nodes can both find it free.
    fn redeem_in_group(
        &self,
        tables: &Tables,
        stem: &str,
        token: &StoredToken,
        attempt: &Attempt,
    ) -> rusqlite::Result<Result<Redeemed, Flaw>> {
        if attempt.specifier.is_empty() {
            return Ok(Err(Flaw::NoName));
        }
        let Some(identity) = identity_in_group(stem, attempt.specifier) else {
            return Ok(Err(Flaw::BadName(format!("{:.200}", attempt.specifier))));
        };
        match tables.record(&identity)? {
            // After a crash, a node may come with the same key and another token. That gives it nothing new.
            Some(record) if record.is_held_with(attempt.key) => Ok(Ok(Redeemed::Before(identity))),
            None if !tables.has_pending_token(&identity, self.now())? && !(self.is_connected)(&identity) => {
                write_node(tables, identity, token, attempt).map(Ok)
            }
            _ => Ok(Err(Flaw::NameTaken(identity))),
        }
    }
}

fn write_node(tables: &Tables, identity: String, token: &StoredToken, attempt: &Attempt) -> rusqlite::Result<Redeemed> {
    let tags = tables.tags_given_by(token)?;
    let record = Record::new(attempt.key.clone(), attempt.expires);
    tables.use_token(&token.id, &identity, attempt.key)?;
    tables.put_record(&identity, &record)?;
    tables.put_tags(&identity, &tags)?;
    tables.log(
        "enrollment",
        &identity,
        &format!("token {}, key {}, from {}", token.id, attempt.key.0, attempt.from),
    )?;
    Ok(Redeemed::Now(Box::new(StoredNode { identity, record, tags })))
}
