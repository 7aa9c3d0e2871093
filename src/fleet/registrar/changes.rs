//! Carries out an operator's command in the store. It is the same on the gateway's host and from afar.

use std::collections::BTreeSet;
use std::time::Duration;

use super::ca::Ca;
use super::found::{Found, LiveReport};
use super::record::Record;
use super::store::{REVOCATION, Store, TAGGING, Tables};
use crate::fleet::directory::{Affected, Change, Changed};
use crate::fleet::names::{check_token_identity, group_stem};
use crate::fleet::time::{after, now, rfc3339};
use crate::fleet::token::Token;
use crate::policy::{
    GatewayAddress, Selection, TagChanges, Tagged, Tags, canonical_topic, is_simple, list_of, parse_tags,
};

/// Who makes a change, and what they know beside the store.
pub struct Author<'a> {
    /// An operator's identity, or a user of the gateway's host.
    pub name: &'a str,
    /// Where tokens send their nodes.
    pub advertised: &'a [GatewayAddress],
    pub live_report: LiveReport<'a>,
}

/// An outer error is the store's. An inner one refuses the command, and is found before anything is written.
type Outcome<T> = rusqlite::Result<Result<T, String>>;

/// Each takes memory to compile, and time for every node.
const MOST_PATTERNS: usize = 256;

/// A change with nothing wrong in it, whatever the store holds.
pub struct Checked<'a>(Act<'a>);

enum Act<'a> {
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
    pub fn new(change: &'a Change) -> Result<Self, String> {
        Ok(Self(match change {
            Change::Token { identity, tags, uses, ttl_ms } => {
                check_token_identity(identity)?;
                if *ttl_ms == 0 || *uses == 0 {
                    return Err(format!("--{} must be above zero", if *uses == 0 { "uses" } else { "ttl" }));
                }
                if *uses > 1 && group_stem(identity).is_none() {
                    return Err(format!("--uses is for a group, such as sv::web::*, and {identity} is one node"));
                }
                let ttl = Duration::from_millis(*ttl_ms);
                Act::Token(TokenTerms { identity, tags: parse_tags(tags)?, uses: *uses, ttl })
            }
            Change::Tag { on, changes } => Act::Tag(select(on)?, TagChanges::parse(changes)?),
            Change::Revoke { identity } => Act::Revoke(identity),
            Change::RevokeSelected { on } => Act::RevokeSelected(select(on)?),
        }))
    }

    pub(super) fn is_token(&self) -> bool {
        matches!(self.0, Act::Token(_))
    }

    /// Whether format 1 has no place for it.
    pub(super) fn needs_newest_format(&self) -> bool {
        match &self.0 {
            Act::Token(terms) => !terms.tags.is_empty() || group_stem(terms.identity).is_some(),
            Act::Tag(..) => true,
            Act::Revoke(_) | Act::RevokeSelected(_) => false,
        }
    }

    /// Whether it has to know what nodes say of themselves, be it only to give advice.
    pub(super) fn reads_reports(&self) -> bool {
        matches!(&self.0, Act::Tag(selection, _) | Act::RevokeSelected(selection) if !selection.patterns().is_empty())
    }

    /// All of it is made, or none of it. The outer error is the store's.
    pub(super) fn carry_out(&self, store: &mut Store, author: &Author) -> Result<Result<Changed, String>, String> {
        let ca = store.ca()?;
        let work = |tables: &Tables| match &self.0 {
            Act::Token(terms) => issue(tables, &ca, terms, author),
            Act::Tag(selection, changes) => Ok(tag(tables, selection, changes, author)?.map(Changed::Nodes)),
            Act::Revoke(identity) => Ok(revoke_one(tables, &canonical_topic(identity), author)?.map(Changed::Nodes)),
            Act::RevokeSelected(selection) => Ok(revoke_selected(tables, selection, author)?.map(Changed::Nodes)),
        };
        if self.needs_newest_format() { store.transact_upgrading(work) } else { store.transact(work) }
    }
}

fn select(on: &[String]) -> Result<Selection, String> {
    // No selector at all would mean every node.
    if on.is_empty() {
        return Err("--on is required".into());
    }
    let patterns = on.iter().flat_map(|selector| selector.split(',')).filter(|term| !is_simple(term)).count();
    if patterns > MOST_PATTERNS {
        return Err(format!("one command may have {MOST_PATTERNS} terms with a wildcard before their end"));
    }
    Selection::parse(on)
}

fn issue(tables: &Tables, ca: &Ca, terms: &TokenTerms, author: &Author) -> Outcome<Changed> {
    let TokenTerms { identity, tags, uses, ttl } = terms;
    if let Some(address) = author.advertised.iter().find(|one| one.in_full().parse::<GatewayAddress>().is_err()) {
        return Ok(Err(format!("nodes cannot dial {address}; set embedded_gateway.enrollment.advertise")));
    }
    let token = match Token::sign(ca.key(), identity, author.advertised, after(now(), *ttl)) {
        Ok(token) => token,
        Err(reason) => return Ok(Err(reason)),
    };
    tables.add_token(&token, *uses, tags, author.name)?;
    let terms = format!("valid until {}, uses: {uses}, tags: {}", rfc3339(token.expires), shown(tags));
    tables.log("token", identity, &format!("token {}, {terms}, by {}", token.id, author.name))?;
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
        } else {
            affected.unchanged += 1;
        }
        affected.add(&identity);
    }
    Ok(Ok(affected))
}

fn revoke_one(tables: &Tables, identity: &str, author: &Author) -> Outcome<Affected> {
    let affected = revoke(tables, &[identity.to_owned()].into(), |_| false, author)?;
    let advice = match group_stem(identity) {
        Some(_) => "has no open token; to revoke its nodes, use --on",
        None if identity.contains(['=', '*', ',', '@']) => "is not enrolled; for a selector, use --on",
        None => "is not enrolled; `nodes` lists those that are",
    };
    Ok(affected.ok_or_else(|| format!("{identity:.600?} {advice}")))
}

fn revoke_selected(tables: &Tables, selection: &Selection, author: &Author) -> Outcome<Affected> {
    let found = Found::in_store(tables, selection, author.live_report)?;
    if let Some(slip) = likely_slip(&found, selection, author) {
        return Ok(Err(format!("nothing is revoked: {slip}")));
    }
    let why_none = found.why_none();
    let affected = revoke(tables, &found.nodes.into_keys().collect(), |token| selection.matches_token(token), author)?;
    Ok(affected.map(|affected| Affected { unknown: found.unknown, ..affected }).ok_or(why_none))
}

/// A revocation cannot be undone from afar, and `!=` takes every node that lacks the tag.
fn likely_slip(found: &Found, selection: &Selection, author: &Author) -> Option<String> {
    if let Some(name) = &found.unused_tag {
        return Some(format!("no node has the tag {name}, so {name}!= would spare none; check its spelling"));
    }
    let own = Tagged { identity: author.name, tags: found.nodes.get(author.name)? };
    let sweeping = selection.patterns().iter().find(|selector| selector.takes_strangers() && selector.matches(&own))?;
    let is_meant = selection.identities().contains(author.name);
    (!is_meant).then(|| format!("{} takes you too; if that is meant, add --on {}", sweeping.text(), author.name))
}

/// Shuts the nodes out, and withdraws the tokens for them, those that they made, and those that `is_meant`.
///
/// `None` if there was nothing to do.
fn revoke(
    tables: &Tables,
    identities: &BTreeSet<String>,
    is_meant: impl Fn(Tagged) -> bool,
    author: &Author,
) -> rusqlite::Result<Option<Affected>> {
    let mut affected = Affected::default();
    for token in tables.open_tokens()? {
        let is_theirs = [&token.identity].into_iter().chain(&token.author).any(|name| identities.contains(name));
        if is_theirs || is_meant(Tagged { identity: &token.identity, tags: &tables.tags_given_by(&token)? }) {
            // One that has expired goes too, since a clock that is set back would revive it.
            tables.withdraw_token(&token.id)?;
            if token.expires > now() {
                affected.add_token(&token.identity);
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
