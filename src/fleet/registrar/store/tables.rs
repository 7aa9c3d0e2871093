//! What can be read and written in one transaction.

use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ValueRef};
use rusqlite::{Connection, OptionalExtension, Row, ToSql, params};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::fleet::registrar::ca::KeyId;
use crate::fleet::registrar::record::Record;
use crate::fleet::time::{UnixMs, now, rfc3339};
use crate::fleet::token::Token;
use crate::policy::{MAX_TAGS, Tags};

/// The events in the log by which a running gateway learns what a command has changed.
pub const REVOCATION: &str = "revocation";
pub const TAGGING: &str = "tags";

const NODES: &str = "SELECT identity, record, coalesce(tags, '{}') FROM nodes LEFT JOIN tags USING (identity)";
const TOKENS: &str = "SELECT id, identity, expires, used, used_for_key, withdrawn, coalesce(tags, '{}'), author
                      FROM tokens LEFT JOIN token_terms ON token = id";

pub struct Tables<'a>(pub(super) &'a Connection);

pub struct StoredNode {
    pub identity: String,
    pub record: Record,
    pub tags: Tags,
}

pub struct StoredToken {
    pub id: String,
    /// One node's, or a group's.
    pub identity: String,
    pub expires: UnixMs,
    pub fate: Fate,
    pub tags: Tags,
    /// `None` if it was made in format 1.
    pub author: Option<String>,
}

/// What has become of a token.
pub enum Fate {
    Open,
    /// When its last use was taken, and for which key.
    Used(UnixMs, KeyId),
    Withdrawn,
}

impl Tables<'_> {
    pub fn record(&self, identity: &str) -> rusqlite::Result<Option<Record>> {
        Ok(self.node(identity)?.map(|node| node.record))
    }

    pub fn node(&self, identity: &str) -> rusqlite::Result<Option<StoredNode>> {
        self.0.query_one(&format!("{NODES} WHERE identity = ?"), [identity], read_node).optional()
    }

    pub fn nodes(&self) -> rusqlite::Result<Vec<StoredNode>> {
        let mut nodes = Vec::new();
        self.for_each_node(|node| nodes.push(node))?;
        Ok(nodes)
    }

    /// In order of identity.
    pub fn for_each_node(&self, mut visit: impl FnMut(StoredNode)) -> rusqlite::Result<()> {
        for node in self.0.prepare(&format!("{NODES} ORDER BY identity"))?.query_map([], read_node)? {
            visit(node?);
        }
        Ok(())
    }

    /// Those that were revoked or tagged after that event.
    pub fn nodes_changed_after(&self, event: i64) -> rusqlite::Result<Vec<StoredNode>> {
        let query =
            format!("{NODES} WHERE identity IN (SELECT identity FROM log WHERE number > ? AND event IN (?, ?))");
        self.0.prepare(&query)?.query_map(params![event, REVOCATION, TAGGING], read_node)?.collect()
    }

    pub fn put_record(&self, identity: &str, record: &Record) -> rusqlite::Result<()> {
        self.write("INSERT OR REPLACE INTO nodes VALUES (?, ?)", params![identity, json(record)?])
    }

    pub fn put_tags(&self, identity: &str, tags: &Tags) -> rusqlite::Result<()> {
        if tags.is_empty() {
            return self.write("DELETE FROM tags WHERE identity = ?", params![identity]);
        }
        self.write("INSERT OR REPLACE INTO tags VALUES (?, ?)", params![identity, json(tags)?])
    }

    pub fn add_token(&self, token: &Token, uses: u32, tags: &Tags, author: &str) -> rusqlite::Result<()> {
        let values = params![token.id, token.identity, token.expires];
        self.write("INSERT INTO tokens (id, identity, expires) VALUES (?, ?, ?)", values)?;
        self.write("INSERT INTO token_terms VALUES (?, ?, ?, ?)", params![token.id, uses, json(tags)?, author])
    }

    /// `None` for a token that was not issued here.
    pub fn token(&self, id: &str) -> rusqlite::Result<Option<StoredToken>> {
        self.0.query_one(&format!("{TOKENS} WHERE id = ?"), [id], read_token).optional()
    }

    /// Those with a use left that have not been withdrawn, expired or not.
    pub fn open_tokens(&self) -> rusqlite::Result<Vec<StoredToken>> {
        let query = format!("{TOKENS} WHERE used IS NULL AND withdrawn IS NULL");
        self.0.prepare(&query)?.query_map([], read_token)?.collect()
    }

    pub fn has_pending_token(&self, identity: &str, now: UnixMs) -> rusqlite::Result<bool> {
        let query = "SELECT 1 FROM tokens WHERE identity = ? AND used IS NULL AND withdrawn IS NULL AND expires > ?";
        self.0.prepare(query)?.exists(params![identity, now])
    }

    /// The tags of a node that redeems the token now: the token's, and those that it has unless it was revoked.
    pub fn tags_given_by(&self, token: &StoredToken) -> rusqlite::Result<Tags> {
        // The name of a node that was revoked may be going to someone else.
        let earlier = self.node(&token.identity)?.filter(|earlier| earlier.record.revoked.is_none());
        let mut tags = token.tags.clone();
        for (name, value) in earlier.into_iter().flat_map(|earlier| earlier.tags) {
            if tags.len() < MAX_TAGS {
                tags.entry(name).or_insert(value);
            }
        }
        Ok(tags)
    }

    /// Takes one use of the token, for this identity and key.
    pub fn use_token(&self, id: &str, identity: &str, key: &KeyId) -> rusqlite::Result<()> {
        self.write("INSERT OR REPLACE INTO redemptions VALUES (?, ?, ?)", params![id, key.0, identity])?;
        self.write("UPDATE token_terms SET uses_left = uses_left - 1 WHERE token = ?", params![id])?;
        self.write(
            "UPDATE tokens SET used = ?1, used_for_key = ?2
             WHERE id = ?3 AND NOT EXISTS (SELECT 1 FROM token_terms WHERE token = ?3 AND uses_left > 0)",
            params![now(), key.0, id],
        )
    }

    /// The identity that this key has been given for the token.
    pub fn redemption(&self, token: &StoredToken, key: &KeyId) -> rusqlite::Result<Option<String>> {
        let query = "SELECT identity FROM redemptions WHERE token = ? AND key = ?";
        let recorded = self.0.query_one(query, [&token.id, &key.0], |row| row.get(0)).optional()?;
        // Format 1 had the one redemption of a token in the token's own row.
        let in_its_row = matches!(&token.fate, Fate::Used(_, by) if by == key).then(|| token.identity.clone());
        Ok(recorded.or(in_its_row))
    }

    pub fn withdraw_token(&self, id: &str) -> rusqlite::Result<()> {
        self.write("UPDATE tokens SET withdrawn = ? WHERE id = ?", params![now(), id])
    }

    pub fn log(&self, event: &str, identity: &str, detail: &str) -> rusqlite::Result<()> {
        let values = params![rfc3339(now()), event, identity, detail];
        self.write("INSERT INTO log (time, event, identity, detail) VALUES (?, ?, ?, ?)", values)
    }

    /// The number of the newest event in the log.
    pub fn last_event(&self) -> rusqlite::Result<i64> {
        self.0.query_one("SELECT coalesce(max(number), 0) FROM log", [], |row| row.get(0))
    }

    fn write(&self, statement: &str, values: &[&dyn ToSql]) -> rusqlite::Result<()> {
        self.0.execute(statement, values)?;
        Ok(())
    }
}

fn read_node(row: &Row) -> rusqlite::Result<StoredNode> {
    let (identity, Json(record), Json(tags)) = row.try_into()?;
    Ok(StoredNode { identity, record, tags })
}

fn read_token(row: &Row) -> rusqlite::Result<StoredToken> {
    let (id, identity, expires, used, used_for_key, withdrawn, Json(tags), author) = row.try_into()?;
    let fate = match (used, used_for_key, withdrawn) {
        (Some(at), Some(key), _) => Fate::Used(at, KeyId(key)),
        (_, _, None::<UnixMs>) => Fate::Open,
        _ => Fate::Withdrawn,
    };
    Ok(StoredToken { id, identity, expires, fate, tags, author })
}

/// A column that holds JSON.
struct Json<T>(T);

impl<T: DeserializeOwned> FromSql for Json<T> {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        serde_json::from_str(value.as_str()?).map(Self).map_err(FromSqlError::other)
    }
}

fn json(value: &impl Serialize) -> rusqlite::Result<String> {
    serde_json::to_string(value).map_err(cannot_store)
}

pub(super) fn cannot_store(error: impl std::error::Error + Send + Sync + 'static) -> rusqlite::Error {
    rusqlite::Error::ToSqlConversionFailure(error.into())
}
