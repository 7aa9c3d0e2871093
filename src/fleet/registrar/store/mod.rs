//! The gateway's state in SQLite, which the gateway and the operator's commands use side by side.

mod layout;
mod tables;

use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, TransactionBehavior};
use tonic::Status;

#[cfg(test)]
pub use self::layout::migrate;
use self::layout::{FORMAT, OLDEST_FORMAT};
use self::tables::cannot_store;
pub use self::tables::{Fate, REVOCATION, StoredNode, StoredToken, TAGGING, Tables};
use super::ca::Ca;
use crate::fleet::files::{self, newer_format};

const FILE: &str = "gateway.db";
/// How long to wait for another process's transaction.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Store {
    connection: Connection,
    path: PathBuf,
}

impl Store {
    /// Opens the store in `folder`, and makes both and a CA if they are not there.
    pub fn create(folder: &Path) -> Result<Self, String> {
        files::create_folder(folder)?;
        files::ensure_private(&folder.join(FILE))?;
        Self::open(folder)
    }

    pub fn exists(folder: &Path) -> bool {
        folder.join(FILE).exists()
    }

    /// It leaves an older format as it is.
    pub fn open(folder: &Path) -> Result<Self, String> {
        let path = folder.join(FILE);
        // SQLite would make a missing file, and would not say why it cannot open one.
        rustix::fs::access(&path, rustix::fs::Access::READ_OK | rustix::fs::Access::WRITE_OK)
            .map_err(|error| files::cannot("use the gateway's state in", &path)(error.into()))?;
        let connect = || {
            let connection = Connection::open(&path)?;
            connection.busy_timeout(PATIENCE)?;
            // EXTRA also waits for the journal's removal, without which a power cut could undo a commit.
            connection
                .execute_batch("PRAGMA synchronous = EXTRA; PRAGMA cache_size = -128; PRAGMA temp_store = MEMORY")?;
            Ok(connection)
        };
        let mut store = Self { connection: connect().map_err(failed(&path))?, path };
        store.in_any_format(|connection, format| {
            if format == 0 {
                layout::create(connection)?;
                connection.execute("INSERT INTO ca VALUES (?, ?)", Ca::generate().map_err(cannot_store)?)?;
            }
            Ok(())
        })?;
        Ok(store)
    }

    pub fn has_newest_format(&mut self) -> Result<bool, String> {
        self.in_any_format(|_, format| Ok(format == FORMAT))
    }

    /// After this, version 0.1.0 cannot open the store.
    pub fn upgrade(&mut self) -> Result<(), String> {
        self.in_any_format(|connection, format| if format == FORMAT { Ok(()) } else { layout::migrate(connection) })
    }

    /// All that `work` writes is on the disk when this returns, or none of it is. No other writer runs meanwhile.
    ///
    /// Tags and the terms of tokens are kept only after [`Self::upgrade`].
    pub fn transact<T>(&mut self, work: impl FnOnce(&Tables) -> rusqlite::Result<T>) -> Result<T, String> {
        self.in_any_format(|connection, format| {
            if format == FORMAT {
                return work(&Tables(connection));
            }
            layout::add_stand_ins(connection)?;
            let outcome = work(&Tables(connection))?;
            layout::remove_stand_ins(connection)?;
            Ok(outcome)
        })
    }

    /// Like [`Self::transact`], with the upgrade in the same transaction. If `work` refuses, the format stays too.
    pub fn transact_upgrading<T, E>(
        &mut self,
        work: impl FnOnce(&Tables) -> rusqlite::Result<Result<T, E>>,
    ) -> Result<Result<T, E>, String> {
        self.in_any_format(|connection, format| {
            connection.execute_batch("SAVEPOINT untouched")?;
            if format != FORMAT {
                layout::migrate(connection)?;
            }
            let outcome = work(&Tables(connection))?;
            if outcome.is_err() {
                connection.execute_batch("ROLLBACK TO untouched")?;
            }
            Ok(outcome)
        })
    }

    /// The format is read in each transaction, since another process may have changed it.
    fn in_any_format<T>(&mut self, work: impl FnOnce(&Connection, i64) -> rusqlite::Result<T>) -> Result<T, String> {
        let failed = failed(&self.path);
        let transaction = self.connection.transaction_with_behavior(TransactionBehavior::Immediate).map_err(&failed)?;
        let format = layout::format_of(&transaction).map_err(&failed)?;
        if !matches!(format, 0 | OLDEST_FORMAT..=FORMAT) {
            return Err(newer_format(&self.path, format, FORMAT).into());
        }
        let outcome = work(&transaction, format).map_err(&failed)?;
        transaction.commit().map_err(&failed)?;
        Ok(outcome)
    }

    pub fn ca(&self) -> Result<Ca, String> {
        let pem = self.connection.query_one("SELECT key, certificate FROM ca", [], |row| row.try_into());
        let (key, certificate): (String, String) = pem.map_err(failed(&self.path))?;
        Ca::from_pem(&key, certificate).map_err(|_| format!("the CA in {} is damaged", self.path.display()))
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
