//! The gateway's state in SQLite, which the gateway and the operator's commands use side by side.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ValueRef};
use rusqlite::{Connection, OptionalExtension, Transaction, TransactionBehavior, params};
use tonic::Status;

use super::ca::{Ca, KeyId};
use super::record::Record;
use crate::fleet::files::{self, newer_format};
use crate::fleet::time::{UnixMs, now, rfc3339};
use crate::fleet::token::Token;

const FILE: &str = "gateway.db";
const FORMAT: i64 = 1;
/// How long to wait for another process's transaction.
const PATIENCE: Duration = Duration::from_secs(5);

const SCHEMA: &str = "
CREATE TABLE ca (key TEXT NOT NULL, certificate TEXT NOT NULL);
CREATE TABLE nodes (identity TEXT PRIMARY KEY, record TEXT NOT NULL);
CREATE TABLE tokens (
    id TEXT PRIMARY KEY, identity TEXT NOT NULL, expires INTEGER NOT NULL,
    used INTEGER, used_for_key TEXT, withdrawn INTEGER
);
CREATE TABLE log (
    number INTEGER PRIMARY KEY, time TEXT NOT NULL, event TEXT NOT NULL, identity TEXT NOT NULL, detail TEXT NOT NULL
);
CREATE TRIGGER log_is_never_changed BEFORE UPDATE ON log BEGIN SELECT RAISE(ABORT, 'the log is append-only'); END;
CREATE TRIGGER log_is_never_cut BEFORE DELETE ON log BEGIN SELECT RAISE(ABORT, 'the log is append-only'); END;
";

pub struct Store {
    connection: Connection,
    path: PathBuf,
}

/// What has become of a token.
pub enum Fate {
    Open,
    Used(UnixMs, KeyId),
    Withdrawn,
}

impl Store {
    /// Opens the store in `folder`, and makes both and a CA if they are not there.
    pub fn create(folder: &Path) -> Result<Self, String> {
        files::create_folder(folder)?;
        files::ensure_private(&folder.join(FILE))?;
        Self::open(folder)
    }

    pub fn open(folder: &Path) -> Result<Self, String> {
        let path = folder.join(FILE);
        // SQLite would make a missing file, and would not say why it cannot open one.
        rustix::fs::access(&path, rustix::fs::Access::READ_OK | rustix::fs::Access::WRITE_OK)
            .map_err(|error| files::cannot("use the gateway's state in", &path)(error.into()))?;
        let connect = || {
            let connection = Connection::open(&path)?;
            connection.busy_timeout(PATIENCE)?;
            // EXTRA also waits for the journal's removal, without which a power cut could undo a commit.
            connection.execute_batch("PRAGMA synchronous = EXTRA; PRAGMA cache_size = -128")?;
            Ok(connection)
        };
        let mut store = Self { connection: connect().map_err(failed(&path))?, path };
        match store.transact(|tables| tables.lay_out())? {
            FORMAT => Ok(store),
            found => Err(newer_format(&store.path, found, FORMAT).into()),
        }
    }

    /// All that `work` writes is on the disk when this returns, or none of it is. No other writer runs meanwhile.
    pub fn transact<T>(&mut self, work: impl FnOnce(&Tables) -> rusqlite::Result<T>) -> Result<T, String> {
        let run = || {
            let tables = Tables(self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?);
            let outcome = work(&tables)?;
            tables.0.commit().map(|()| outcome)
        };
        run().map_err(failed(&self.path))
    }

    pub fn ca(&self) -> Result<Ca, String> {
        let pem = self.connection.query_one("SELECT key, certificate FROM ca", [], |row| row.try_into());
        let (key, certificate): (String, String) = pem.map_err(failed(&self.path))?;
        Ca::from_pem(&key, certificate).map_err(|_| format!("the CA in {} is damaged", self.path.display()))
    }

    pub fn records(&self) -> Result<Vec<(String, Record)>, String> {
        let read = || {
            let mut statement = self.connection.prepare("SELECT identity, record FROM nodes")?;
            statement.query_map([], |row| row.try_into())?.collect::<rusqlite::Result<_>>()
        };
        read().map_err(failed(&self.path))
    }
}

/// Logs why a change to a node was not stored, and gives the words for a caller, who should not learn our paths.
pub fn unusable(identity: &str, error: &str) -> Status {
    tracing::error!(identity, error, "cannot store a change to a node");
    Status::unavailable("the gateway cannot use its state; its log says why")
}

fn failed(path: &Path) -> impl Fn(rusqlite::Error) -> String {
    move |error| format!("the gateway's state in {}: {error}", path.display())
}

/// The store during a transaction.
pub struct Tables<'a>(Transaction<'a>);

impl Tables<'_> {
    /// Fills a new file. Returns the format of the file.
    fn lay_out(&self) -> rusqlite::Result<i64> {
        let format = self.0.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if format != 0 {
            return Ok(format);
        }
        self.0.execute_batch(SCHEMA)?;
        self.0.execute("INSERT INTO ca VALUES (?, ?)", Ca::generate().map_err(cannot_store)?)?;
        self.0.pragma_update(None, "user_version", FORMAT).map(|()| FORMAT)
    }

    pub fn record(&self, identity: &str) -> rusqlite::Result<Option<Record>> {
        self.0.query_one("SELECT record FROM nodes WHERE identity = ?", [identity], |row| row.get(0)).optional()
    }

    pub fn put_record(&self, identity: &str, record: &Record) -> rusqlite::Result<()> {
        let json = serde_json::to_string(record).map_err(cannot_store)?;
        self.0.execute("INSERT OR REPLACE INTO nodes VALUES (?, ?)", [identity, &json]).map(drop)
    }

    pub fn add_token(&self, token: &Token) -> rusqlite::Result<()> {
        let values = params![token.id, token.identity, token.expires];
        self.0.execute("INSERT INTO tokens (id, identity, expires) VALUES (?, ?, ?)", values).map(drop)
    }

    /// `None` for a token that was not issued here.
    pub fn fate(&self, token: &Token) -> rusqlite::Result<Option<Fate>> {
        let query = "SELECT used, used_for_key, withdrawn FROM tokens WHERE id = ?";
        let row = self.0.query_one(query, [&token.id], |row| row.try_into()).optional()?;
        Ok(row.map(|row: (_, _, Option<UnixMs>)| match row {
            (Some(at), Some(key), _) => Fate::Used(at, KeyId(key)),
            (_, _, Some(_)) => Fate::Withdrawn,
            _ => Fate::Open,
        }))
    }

    pub fn use_token(&self, token: &Token, key: &KeyId) -> rusqlite::Result<()> {
        let values = params![now(), key.0, token.id];
        self.0.execute("UPDATE tokens SET used = ?, used_for_key = ? WHERE id = ?", values).map(drop)
    }

    /// Returns how many had not expired. The others go too, since a clock that is set back would revive them.
    pub fn withdraw_tokens(&self, identity: &str) -> rusqlite::Result<usize> {
        let mut statement = self.0.prepare(
            "UPDATE tokens SET withdrawn = ?1 WHERE identity = ?2 AND used IS NULL AND withdrawn IS NULL
             RETURNING expires > ?1",
        )?;
        let were_open = statement.query_map(params![now(), identity], |row| row.get::<_, bool>(0))?;
        were_open.map(|was_open| was_open.map(usize::from)).sum()
    }

    pub fn log(&self, event: &str, identity: &str, detail: &str) -> rusqlite::Result<()> {
        let values = [&rfc3339(now()), event, identity, detail];
        self.0.execute("INSERT INTO log (time, event, identity, detail) VALUES (?, ?, ?, ?)", values).map(drop)
    }
}

fn cannot_store(error: impl std::error::Error + Send + Sync + 'static) -> rusqlite::Error {
    rusqlite::Error::ToSqlConversionFailure(error.into())
}

impl FromSql for Record {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        serde_json::from_str(value.as_str()?).map_err(FromSqlError::other)
    }
}
