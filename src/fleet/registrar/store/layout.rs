//! The tables of each format of the store, and the step from one to the next.
//!
//! Format 2 only adds tables to format 1. So a store that is still in format 1 can be used as it is, with empty
//! stand-ins for those, beside a gateway of version 0.1.0 or on a disk that is full.

use rusqlite::Connection;

pub const FORMAT: i64 = 2;
pub const OLDEST_FORMAT: i64 = 1;

const OF_FORMAT_1: &str = "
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

/// Each table's name and columns. Tags are a JSON object. A token without terms has one use and no tags.
const ADDED_IN_FORMAT_2: [(&str, &str); 3] = [
    ("tags", "identity TEXT PRIMARY KEY, tags TEXT NOT NULL"),
    ("token_terms", "token TEXT PRIMARY KEY, uses_left INTEGER NOT NULL, tags TEXT NOT NULL, author TEXT NOT NULL"),
    ("redemptions", "token TEXT NOT NULL, key TEXT NOT NULL, identity TEXT NOT NULL, PRIMARY KEY (token, key)"),
];

/// 0 for an empty file.
pub fn format_of(connection: &Connection) -> rusqlite::Result<i64> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

pub fn create(connection: &Connection) -> rusqlite::Result<()> {
    connection.execute_batch(OF_FORMAT_1)?;
    migrate(connection)
}

/// The caller's transaction covers the format's number too, so a crash leaves one format or the other.
pub fn migrate(connection: &Connection) -> rusqlite::Result<()> {
    for (name, columns) in ADDED_IN_FORMAT_2 {
        connection.execute_batch(&format!("CREATE TABLE {name} ({columns})"))?;
    }
    connection.execute_batch("CREATE INDEX tokens_by_identity ON tokens (identity)")?;
    connection.pragma_update(None, "user_version", FORMAT)
}

pub fn add_stand_ins(connection: &Connection) -> rusqlite::Result<()> {
    for (name, columns) in ADDED_IN_FORMAT_2 {
        connection.execute_batch(&format!("CREATE TEMP TABLE {name} ({columns})"))?;
    }
    Ok(())
}

pub fn remove_stand_ins(connection: &Connection) -> rusqlite::Result<()> {
    for (name, _) in ADDED_IN_FORMAT_2 {
        connection.execute_batch(&format!("DROP TABLE temp.{name}"))?;
    }
    Ok(())
}
