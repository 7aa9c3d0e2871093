//! The changes that nodes ask for: enrollment, renewal and rotation. Each waits for the disk.

use std::net::IpAddr;
use std::time::Duration;

use tonic::{Code, Status};

use super::ca::{KeyId, ProvenKey};
use super::record::{Record, Report, Standing};
use super::store::{Fate, Tables};
use super::{FAILURES_PER_SOURCE, Pass, Registrar, roster};
use crate::identity::enrollment::token::{Flaw, Token};
use crate::identity::enrollment::{UnixMs, after, now, pb};
use crate::identity::throttle::source;
use crate::limits::lock;

impl From<Flaw> for Status {
    fn from(flaw: Flaw) -> Self {
        Self::unauthenticated(flaw.to_string())
    }
}

impl Registrar {
    /// Returns the node's certificate and the CA's.
    pub(super) fn enroll(&self, from: IpAddr, request: &pb::EnrollRequest, ttl: Duration) -> Result<String, Status> {
        // Held throughout, so that attempts which arrive together are counted one by one.
        let mut failures = lock(&self.failures);
        if failures.is_full(source(from)) {
            return Err(Status::unauthenticated(format!(
                "too many failed enrollments from {from}: the limit is {FAILURES_PER_SOURCE} a minute, and this token \
                 was not looked at; try again in a minute"
            )));
        }
        self.redeem(from, request, ttl).inspect_err(|status| {
            if status.code() != Code::Unavailable {
                failures.record(source(from));
                tracing::warn!(%from, reason = status.message(), "an enrollment was refused");
            }
        })
    }

    fn redeem(&self, from: IpAddr, request: &pb::EnrollRequest, ttl: Duration) -> Result<String, Status> {
        let (token, key) = (Token::parse(&request.token)?, ProvenKey::from_request(&request.signing_request)?);
        let expires = expiry(ttl);
        self.update(&token.identity, |tables, record| {
            let record = record.filter(|record| record.judge(&token.identity, &key.id, now()).is_ok());
            let flaw = match (tables.fate(&token)?, record) {
                // The node that redeemed it never got the answer, and asks again with the same key.
                (Some(Fate::Used(_, by)), Some(record)) if by == key.id && record.key == by => {
                    return Ok(Ok(Record { expires: expires.max(record.expires), ..record }));
                }
                (Some(Fate::Open), _) if now() < token.expires => {
                    tables.use_token(&token, &key.id)?;
                    let detail = format!("token {}, key {}, from {from}", token.id, key.id.0);
                    tables.log("enrollment", &token.identity, &detail)?;
                    return Ok(Ok(Record::new(key.id.clone(), expires)));
                }
                (Some(Fate::Open), _) => Flaw::Expired(token.expires),
                (Some(Fate::Used(at, _)), _) => Flaw::Used(at),
                (Some(Fate::Withdrawn), _) => Flaw::Withdrawn,
                (None, _) => Flaw::Foreign,
            };
            Ok(Err(flaw.into()))
        })?;
        tracing::info!(identity = token.identity, %from, "a node has enrolled");
        self.ca.certify_node(&token.identity, &key, expires)
    }

    /// Renews the key in force, or takes another as the next. The connection proves one key, and `request` the other.
    pub(super) fn certify(&self, pass: &Pass, request: &[u8], ttl: Duration) -> Result<String, Status> {
        let (key, expires) = (ProvenKey::from_request(request)?, expiry(ttl));
        self.update_own(pass, |tables, record, standing| {
            promote(tables, &pass.identity, record, &key.id)?;
            if record.key != key.id {
                if standing != Standing::InForce {
                    return Ok(Err(Status::permission_denied("only the key in force can be renewed or rotated")));
                }
                record.next_key = Some(key.id.clone());
            }
            record.expires = record.expires.max(expires);
            Ok(Ok(()))
        })?;
        if lock(&self.roster).judge(&pass.identity, &key.id)? == Standing::InForce {
            *lock(&pass.key) = key.id.clone();
        }
        self.ca.certify_node(&pass.identity, &key, expires)
    }

    /// The node has connected with its next key, so it has stored it.
    pub(super) fn complete_rotation(&self, pass: &Pass) -> Result<(), Status> {
        self.update_own(pass, |tables, record, _| promote(tables, &pass.identity, record, &pass.key()).map(Ok))
    }

    pub(super) fn store_report(&self, pass: &Pass, report: Report) -> Result<(), Status> {
        self.update_own(pass, |_, record, _| {
            (record.report, record.last_seen) = (report, Some(now()));
            Ok(Ok(()))
        })
    }

    /// Changes the record of a node that the store itself still admits, whatever the roster says.
    fn update_own(
        &self,
        pass: &Pass,
        change: impl FnOnce(&Tables, &mut Record, Standing) -> rusqlite::Result<Result<(), Status>>,
    ) -> Result<(), Status> {
        self.update(&pass.identity, |tables, record| {
            let Some(mut record) = record else { return Ok(Err(roster::unknown(&pass.identity))) };
            Ok(match record.judge(&pass.identity, &pass.key(), now()) {
                Ok(standing) => change(tables, &mut record, standing)?.map(|()| record),
                Err(refusal) => Err(refusal),
            })
        })
    }
}

fn promote(tables: &Tables, identity: &str, record: &mut Record, shown: &KeyId) -> rusqlite::Result<()> {
    let old = record.key.clone();
    if record.promote(shown, now()) {
        tables.log("rotation", identity, &format!("key {}, in place of {}", shown.0, old.0))?;
        tracing::info!(identity, "a node has replaced its key");
    }
    Ok(())
}

/// Certificates count in whole seconds, and rounding down could leave a short one no time at all.
fn expiry(ttl: Duration) -> UnixMs {
    (after(now(), ttl) + 999) / 1000 * 1000
}
