//! The changes that enrolled nodes ask for: renewal, rotation and a new report. Each waits for the disk.

use std::time::Duration;

use tokio::time::Instant;
use tonic::Status;

use super::allowance::Rate;
use super::ca::ProvenKey;
use super::pass::{Certified, Pass};
use super::record::{OVERLAP, Record, Standing};
use super::refusal::Refusal;
use super::store::{Tables, unusable};
use super::{Registrar, Terms};
use crate::fleet::time::{UnixMs, after};
use crate::limits::lock;

/// Each adds a row to a log that is never cut.
const ROTATIONS: Rate = Rate { burst: 10, interval: Duration::from_secs(6 * 60) };
/// Each process on a node's folder asks for three certificates in a lifetime, and for one after a rotation.
const CERTIFICATES: Rate = Rate { burst: 30, interval: Duration::from_secs(60) };

/// What becomes of a change that cannot be stored, as on a full disk.
#[derive(PartialEq)]
enum IfUnstored {
    Fails,
    /// Losing it in a restart does no harm, since the node can prove it again.
    HoldsInMemory,
}

impl Registrar {
    /// Comes before `certify`, and does not block.
    pub(super) fn allow_certificate(&self, pass: &Pass, terms: Terms) -> Result<(), Status> {
        self.judge(pass, terms)?;
        let rate = Rate { interval: CERTIFICATES.interval.min(terms.ttl / CERTIFICATES.burst), ..CERTIFICATES };
        self.change(&pass.identity, |member| {
            member.allowances.certificates.take(rate).map_err(|wait| Refusal::TooOften("asks for certificates", wait))
        })
    }

    /// Renews the key in force, or takes another as the next. The connection proves one key, and `request` the other.
    pub(super) fn certify(&self, pass: &Pass, request: &[u8], terms: Terms) -> Result<String, Status> {
        let key = ProvenKey::from_request(request)?;
        let verdict = self.judge(pass, terms)?;
        let is_rotation = self.change(&pass.identity, |member| {
            if member.record.key == key.id || member.record.next_key.as_ref() == Some(&key.id) {
                return Ok(false);
            }
            if verdict.standing != Standing::InForce {
                return Err(Refusal::NotInForce);
            }
            if verdict.must_renew {
                return Err(Refusal::Expired);
            }
            member.allowances.rotations.take(ROTATIONS).map_err(|wait| Refusal::TooOften("rotates its key", wait))?;
            Ok(true)
        })?;
        let now = self.now();
        let expires = self.expiry(terms);
        let if_unstored = if is_rotation { IfUnstored::Fails } else { IfUnstored::HoldsInMemory };
        self.amend(pass, if_unstored, |record| {
            if is_rotation {
                record.next_key = Some(key.id.clone());
            } else {
                record.promote(&key.id, now);
            }
            record.expires = record.expires.max(expires);
        })?;
        if !is_rotation {
            pass.renew(Certified { key: key.id.clone(), expires });
            self.extend_lease(pass, terms)?;
        }
        self.ca.certify_node(&pass.identity, &key, now, expires)
    }

    /// Certificates count in whole seconds, and rounding down could leave a short one no time at all.
    pub(super) fn expiry(&self, terms: Terms) -> UnixMs {
        (after(self.now(), terms.ttl) + 999) / 1000 * 1000
    }

    /// The node has connected with its next key, so it has stored it.
    pub(super) fn complete_rotation(&self, pass: &Pass) -> Result<(), Status> {
        self.amend(pass, IfUnstored::HoldsInMemory, |record| record.promote(&pass.certified().key, self.now()))
    }

    /// Stores the record as the roster has it.
    pub(super) fn store_report(&self, pass: &Pass) -> Result<(), Status> {
        self.amend(pass, IfUnstored::HoldsInMemory, |_| {})
    }

    /// Changes the record of a node that is still let in, in the store and then in the roster.
    fn amend(&self, pass: &Pass, if_unstored: IfUnstored, change: impl FnOnce(&mut Record)) -> Result<(), Status> {
        let identity = &pass.identity;
        // Keys change only under this lock.
        let mut store = lock(&self.store);
        let mut record = self.change(identity, |member| {
            member.standing(&pass.certified().key, self.now())?;
            Ok(member.record.clone())
        })?;
        change(&mut record);
        match store.transact(|tables| put(tables, identity, &record)) {
            Ok(outcome) => outcome.map_err(|refusal| refusal.of(identity))?,
            Err(error) => {
                let status = unusable(identity, &error);
                if if_unstored == IfUnstored::Fails {
                    return Err(status);
                }
            }
        }
        self.change(identity, |member| {
            if member.record.key != record.key {
                tracing::info!(identity, "a node has replaced its key");
                member.overlap_ends = Some(Instant::now() + OVERLAP);
            }
            member.record.key = record.key;
            member.record.next_key = record.next_key;
            member.record.replaced_keys = record.replaced_keys;
            member.record.expires = member.record.expires.max(record.expires);
            Ok(())
        })
    }
}

/// The store may know of a revocation that the roster has not heard of yet.
fn put(tables: &Tables, identity: &str, record: &Record) -> rusqlite::Result<Result<(), Refusal>> {
    let Some(stored) = tables.record(identity)? else { return Ok(Err(Refusal::Unknown)) };
    if let Some(at) = stored.revoked {
        return Ok(Err(Refusal::Revoked(at)));
    }
    if stored.key != record.key {
        tables.log("rotation", identity, &format!("key {}, in place of {}", record.key.0, stored.key.0))?;
    }
    if stored != *record {
        tables.put_record(identity, record)?;
    }
    Ok(Ok(()))
}
