//! Redeeming tokens, which anyone may try.

use std::net::IpAddr;

use rcgen::PublicKeyData;
use tonic::{Code, Status};

use super::ca::ProvenKey;
use super::pass::{Certified, Pass};
use super::record::Record;
use super::store::{Fate, Tables, unusable};
use super::{FAILURES_PER_SOURCE, Registrar, Terms};
use crate::fleet::protocol::pb;
use crate::fleet::time::UnixMs;
use crate::fleet::token::{Flaw, Token};
use crate::identity::source;
use crate::limits::lock;

enum Redeemed {
    Now(Record),
    /// The node never got the answer, and asks again with the same key.
    Before,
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
        self.redeem(from, request, terms).map_err(|refusal| self.count_failure(from, refusal))
    }

    fn redeem(&self, from: IpAddr, request: &pb::EnrollRequest, terms: Terms) -> Result<String, Status> {
        let token = self.own_token(&request.token)?;
        let key = ProvenKey::from_request(&request.signing_request)?;
        let expires = self.expiry(terms);
        let mut store = lock(&self.store);
        let outcome = store.transact(|tables| self.use_token(tables, from, &token, &key, expires));
        match outcome.map_err(|error| unusable(&token.identity, &error))?? {
            Redeemed::Now(record) => {
                lock(&self.roster).enroll(&token.identity, record);
                self.changes.notify_one();
                tracing::info!(identity = token.identity, %from, "a node has enrolled");
                self.ca.certify_node(&token.identity, &key, self.now(), expires)
            }
            Redeemed::Before => {
                drop(store);
                let pass = Pass::new(token.identity, Certified { key: key.id, expires: 0 });
                self.allow_certificate(&pass, terms)?;
                self.certify(&pass, &request.signing_request, terms)
            }
        }
    }

    fn use_token(
        &self,
        tables: &Tables,
        from: IpAddr,
        token: &Token,
        key: &ProvenKey,
        expires: UnixMs,
    ) -> rusqlite::Result<Result<Redeemed, Flaw>> {
        let is_in_force = |record: Record| record.key == key.id && record.revoked.is_none();
        Ok(match tables.fate(token)? {
            Some(Fate::Open) if self.now() < token.expires => {
                let record = Record::new(key.id.clone(), expires);
                tables.use_token(token, &key.id)?;
                tables.put_record(&token.identity, &record)?;
                let detail = format!("token {}, key {}, from {from}", token.id, key.id.0);
                tables.log("enrollment", &token.identity, &detail)?;
                Ok(Redeemed::Now(record))
            }
            Some(Fate::Used(_, by)) if by == key.id && tables.record(&token.identity)?.is_some_and(is_in_force) => {
                Ok(Redeemed::Before)
            }
            Some(Fate::Open) => Err(Flaw::Expired(token.expires)),
            Some(Fate::Used(at, _)) => Err(Flaw::Used(at)),
            Some(Fate::Withdrawn) => Err(Flaw::Withdrawn),
            None => Err(Flaw::Foreign),
        })
    }
}
