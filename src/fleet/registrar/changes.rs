//! Carries out an operator's command in the store. It is the same on the gateway's host and from afar.

use std::collections::BTreeSet;
use std::time::Duration;

use super::found::{Found, LiveReport};
use super::record::Record;
use super::store::{REVOCATION, Store, TAGGING, Tables};
use crate::fleet::directory::{Affected, Change, Changed};
use crate::fleet::names::{check_token_identity, group_stem};
use crate::fleet::time::{after, now, rfc3339};
use crate::fleet::token::Token;
use crate::policy::{GatewayAddress, Selection, TagChanges, Tagged, Tags, list_of, parse_tags};

/// Who makes a change, and what they know beside the store.
pub struct Author<'a> {
    /// For the log.
    pub name: &'a str,
    /// Where tokens send their nodes.
    pub advertised: &'a [GatewayAddress],
    pub live_report: LiveReport<'a>,
}

/// An outer error is the store's. An inner one refuses the command, and is found before anything is written.
type Outcome<T> = rusqlite::Result<Result<T, String>>;

/// Whether format 1 has no place for the change.
pub fn needs_newest_format(change: &Change) -> bool {
    match change {
        Change::Token { identity, tags, .. } => !tags.is_empty() || group_stem(identity).is_some(),
        Change::Tag { .. } => true,
        Change::Revoke { .. } | Change::RevokeSelected { .. } => false,
    }
}

/// All of the change is made, or none of it. The outer error is the store's.
pub fn carry_out(store: &mut Store, change: &Change, author: &Author) -> Result<Result<Changed, String>, String> {
    let outcome = match Checked::new(change) {
        Err(flaw) => Err(flaw),
        Ok(Checked::Token(terms)) => return issue(store, &terms, author),
        Ok(Checked::Tag(selection, changes)) => store.transact(|tables| tag(tables, &selection, &changes, author))?,
        Ok(Checked::Revoke(identity)) => store.transact(|tables| revoke_one(tables, identity, author))?,
        Ok(Checked::RevokeSelected(selection)) => {
            store.transact(|tables| revoke_selected(tables, &selection, author))?
        }
    };
    Ok(outcome.map(Changed::Nodes))
}

/// Finds what is wrong with a change whatever the store holds.
pub fn check(change: &Change) -> Result<(), String> {
    Checked::new(change)?;
    Ok(())
}

enum Checked<'a> {
    Token(TokenTerms<'a>),
    Tag(Selection, TagChanges),
    Revoke(&'a str),
    RevokeSelected(Selection),
}

struct TokenTerms<'a> {
    identity: &'a str,
    tags: Tags,
    uses: u32,
    ttl: Duration,
}

impl<'a> Checked<'a> {
    fn new(change: &'a Change) -> Result<Self, String> {
        // No selector at all would mean every node.
        let select = |on: &[String]| if on.is_empty() { Err("--on is required".into()) } else { Selection::parse(on) };
        Ok(match change {
            Change::Token { identity, tags, uses, ttl_ms } => {
                check_token_identity(identity)?;
                if *ttl_ms == 0 || *uses == 0 {
                    return Err(format!("--{} must be above zero", if *uses == 0 { "uses" } else { "ttl" }));
                }
                if *uses > 1 && group_stem(identity).is_none() {
                    return Err(format!("--uses is for a group, such as sv::web::*, and {identity} is one node"));
                }
                let ttl = Duration::from_millis(*ttl_ms);
                Self::Token(TokenTerms { identity, tags: parse_tags(tags)?, uses: *uses, ttl })
            }
            Change::Tag { on, changes } => Self::Tag(select(on)?, TagChanges::parse(changes)?),
            Change::Revoke { identity } => Self::Revoke(identity),
            Change::RevokeSelected { on } => Self::RevokeSelected(select(on)?),
        })
    }
}

fn issue(store: &mut Store, terms: &TokenTerms, author: &Author) -> Result<Result<Changed, String>, String> {
    let TokenTerms { identity, tags, uses, ttl } = terms;
    if let Some(address) = author.advertised.iter().find(|one| one.in_full().parse::<GatewayAddress>().is_err()) {
        return Ok(Err(format!("nodes cannot dial {address}; set embedded_gateway.enrollment.advertise")));
    }
    let token = Token::sign(store.ca()?.key(), identity, author.advertised, after(now(), *ttl))?;
    store.transact(|tables| {
        tables.add_token(&token, *uses, tags)?;
        let terms = format!("valid until {}, uses: {uses}, tags: {}", rfc3339(token.expires), shown(tags));
        tables.log("token", identity, &format!("token {}, {terms}, by {}", token.id, author.name))
    })?;
    Ok(Ok(Changed::Token { text: token.text, id: token.id, gateway: list_of(author.advertised) }))
}

fn tag(tables: &Tables, selection: &Selection, changes: &TagChanges, author: &Author) -> Outcome<Affected> {
    let found = Found::in_store(tables, selection, author.live_report)?;
    if found.nodes.is_empty() {
        return Ok(Err(found.why_none()));
    }
    let mut planned = Vec::new();
    for (identity, old) in found.nodes {
        match changes.applied_to(&old) {
            Ok(new) => planned.push((identity, Some(new).filter(|new| *new != old))),
            Err(excess) => return Ok(Err(format!("nothing is tagged: for {identity}, {excess}"))),
        }
    }
    let mut affected = Affected { unknown: found.unknown, ..Affected::default() };
    for (identity, changed) in planned {
        if let Some(tags) = changed {
            tables.put_tags(&identity, &tags)?;
            tables.log(TAGGING, &identity, &format!("now {}, by {}", shown(&tags), author.name))?;
        }
        affected.add(&identity);
    }
    Ok(Ok(affected))
}

fn revoke_one(tables: &Tables, identity: &str, author: &Author) -> Outcome<Affected> {
    let affected = revoke(tables, &[identity.to_owned()].into(), |_| false, author)?;
    let advice = match group_stem(identity) {
        Some(_) => "has no open token; to revoke its nodes, use --on",
        None => "is not enrolled; `nodes` lists those that are",
    };
    Ok(affected.ok_or_else(|| format!("{identity:.600?} {advice}")))
}

fn revoke_selected(tables: &Tables, selection: &Selection, author: &Author) -> Outcome<Affected> {
    let found = Found::in_store(tables, selection, author.live_report)?;
    let why_none = found.why_none();
    let affected = revoke(tables, &found.nodes.into_keys().collect(), |token| selection.matches_token(token), author)?;
    Ok(affected.map(|affected| Affected { unknown: found.unknown, ..affected }).ok_or(why_none))
}

/// Shuts the nodes out, and withdraws their tokens and those that `is_meant`. `None` if there was nothing to do.
fn revoke(
    tables: &Tables,
    identities: &BTreeSet<String>,
    is_meant: impl Fn(Tagged) -> bool,
    author: &Author,
) -> rusqlite::Result<Option<Affected>> {
    let mut affected = Affected::default();
    for token in tables.open_tokens()? {
        if identities.contains(&token.identity) || is_meant(Tagged { identity: &token.identity, tags: &token.tags }) {
            // One that has expired goes too, since a clock that is set back would revive it.
            tables.withdraw_token(&token.id)?;
            if token.expires > now() {
                affected.tokens_withdrawn += 1;
                tables.log("withdrawal", &token.identity, &format!("token {}, by {}", token.id, author.name))?;
            }
        }
    }
    for identity in identities {
        let Some(record) = tables.record(identity)? else { continue };
        tables.put_record(identity, &Record { revoked: record.revoked.or(Some(now())), ..record })?;
        tables.log(REVOCATION, identity, &format!("by {}", author.name))?;
        affected.add(identity);
    }
    Ok(Some(affected).filter(|affected| affected.count + affected.tokens_withdrawn > 0))
}

fn shown(tags: &Tags) -> String {
    serde_json::json!(tags).to_string()
}
