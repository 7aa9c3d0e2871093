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
use crate::policy::MAX_TAGS;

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
        let identity = match token.fate {
            Fate::Open if self.now() < token.expires => self.identity_for(tables, &token, attempt)?,
            Fate::Open => Err(Flaw::Expired(token.expires)),
            Fate::Used(at, _) => Err(Flaw::Used(at)),
            Fate::Withdrawn => Err(Flaw::Withdrawn),
        };
        match identity {
            Ok(identity) => Ok(Ok(Redeemed::Now(Box::new(write_node(tables, identity, token, attempt)?)))),
            Err(flaw) => Ok(Err(flaw)),
        }
    }

    /// It is in the transaction that enrolls the node, so no two can both find a name free.
    fn identity_for(
        &self,
        tables: &Tables,
        token: &StoredToken,
        attempt: &Attempt,
    ) -> rusqlite::Result<Result<String, Flaw>> {
        let Some(stem) = group_stem(&token.identity) else { return Ok(Ok(token.identity.clone())) };
        let Some(identity) = identity_in_group(stem, attempt.specifier) else {
            let is_untold = attempt.specifier.is_empty();
            return Ok(Err(if is_untold {
                Flaw::NoName
            } else {
                Flaw::BadName(format!("{:.200}", attempt.specifier))
            }));
        };
        let is_taken = match tables.record(&identity)? {
            // After a crash, a node may come with the same key and another token.
            Some(record) => !record.is_held_with(attempt.key),
            None => tables.has_pending_token(&identity, self.now())? || (self.is_connected)(&identity),
        };
        Ok(if is_taken { Err(Flaw::NameTaken(identity)) } else { Ok(identity) })
    }
}

fn write_node(
    tables: &Tables,
    identity: String,
    token: StoredToken,
    attempt: &Attempt,
) -> rusqlite::Result<StoredNode> {
    // The name of a node that was revoked may be going to someone else.
    let earlier = tables.node(&identity)?.filter(|earlier| earlier.record.revoked.is_none());
    let mut tags = token.tags;
    for (name, value) in earlier.into_iter().flat_map(|earlier| earlier.tags) {
        if tags.len() < MAX_TAGS {
            tags.entry(name).or_insert(value);
        }
    }
    let record = Record::new(attempt.key.clone(), attempt.expires);
    tables.use_token(&token.id, &identity, attempt.key)?;
    tables.put_record(&identity, &record)?;
    tables.put_tags(&identity, &tags)?;
    tables.log(
        "enrollment",
        &identity,
        &format!("token {}, key {}, from {}", token.id, attempt.key.0, attempt.from),
    )?;
    Ok(StoredNode { identity, record, tags })
}
