//! Stored state is a promise. The files in `tests/formats` were written in their formats, and are never to be changed.

use std::io::Write;

use rusqlite::types::Value;

use super::*;
use crate::fleet::node::folder::Folder;
use crate::identity::Facts;
use crate::policy::Selection;

const GATEWAY: &str = include_str!("../../../../tests/formats/gateway-1.sql");
const GATEWAY_2: &str = include_str!("../../../../tests/formats/gateway-2.sql");
const GROUP_TOKEN: &str = include_str!("../../../../tests/formats/gateway-2.token");
const NODE_FILE: &str = include_str!("../../../../tests/formats/node-1.pem");

fn node_folder(content: &str) -> Result<Facts, String> {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("node.pem"), content).unwrap();
    let credentials = Folder(folder.path().into()).read()?.unwrap();
    assert_eq!(crate::policy::list_of(&credentials.origin.gateway), "127.0.0.1:50051");
    Ok(credentials.own.leaf)
}

fn gateway_folder(sql: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    rusqlite::Connection::open(folder.path().join("gateway.db")).unwrap().execute_batch(sql).unwrap();
    folder
}

#[tokio::test]
async fn format_1_still_admits_its_node_and_takes_new_ones() {
    let folder = gateway_folder(GATEWAY);
    let desk = Desk::open(folder, Arc::default());
    let leaf = node_folder(NODE_FILE).unwrap();
    let while_valid = crate::wire::unix_ms(leaf.not_after) - 1;
    assert_eq!(record(&desk.registrar).standing(&leaf.key_digest.into(), while_valid).unwrap(), Standing::InForce);
    assert!(NODE_FILE.ends_with(&desk.registrar.ca.certificate));
    let nodes = desk.nodes();
    assert_eq!(
        (nodes[0].state.name(), &*nodes[0].report.labels["region"], nodes[1].state.name()),
        ("offline", "eu", "revoked")
    );
    desk.admit(&desk.enroll(&key())).unwrap();
    assert_eq!(desk.events(), "token enrollment rotation token enrollment revocation token enrollment");
}

fn format_of(folder: &Path) -> i64 {
    let database = rusqlite::Connection::open(folder.join("gateway.db")).unwrap();
    database.pragma_query_value(None, "user_version", |row| row.get(0)).unwrap()
}

/// Every row of the tables of format 1.
fn rows(folder: &Path) -> Vec<Vec<Value>> {
    let database = rusqlite::Connection::open(folder.join("gateway.db")).unwrap();
    let mut rows = Vec::new();
    for table in ["ca", "nodes", "tokens", "log"] {
        let mut statement = database.prepare(&format!("SELECT * FROM {table} ORDER BY 1")).unwrap();
        let columns = statement.column_count();
        let read = statement.query_map([], |row| (0..columns).map(|column| row.get(column)).collect()).unwrap();
        rows.extend(read.map(Result::unwrap));
    }
    rows
}

/// The files are what a kill leaves at that moment: SQLite writes and syncs its journal, and then the pages in order.
#[tokio::test]
async fn a_crash_at_any_page_of_the_migration_loses_nothing() {
    let folder = gateway_folder(GATEWAY);
    let read = |name| std::fs::read(folder.path().join(name)).unwrap();
    let (old, expected) = (read("gateway.db"), rows(folder.path()));
    let database = rusqlite::Connection::open(folder.path().join("gateway.db")).unwrap();
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    store::migrate(&database).unwrap();
    database.cache_flush().unwrap();
    let journal = read("gateway.db-journal");
    database.execute_batch("COMMIT").unwrap();
    let new = read("gateway.db");
    assert!(new.len() > old.len());
    for written in (0..=new.len()).step_by(2048) {
        let crashed = TempDir::new().unwrap();
        let torn = [&new[..written], old.get(written..).unwrap_or_default()].concat();
        std::fs::write(crashed.path().join("gateway.db"), torn).unwrap();
        std::fs::write(crashed.path().join("gateway.db-journal"), &journal).unwrap();
        let desk = Desk::open(crashed, Arc::default());
        assert_eq!((format_of(desk.folder.path()), rows(desk.folder.path())), (2, expected.clone()), "at {written}");
    }
}

#[tokio::test]
async fn commands_leave_format_1_alone_until_they_need_more_and_never_under_an_older_gateway() {
    let folder = gateway_folder(GATEWAY);
    let path = folder.path();
    let tag = Change::Tag { on: vec![NODE.into()], changes: vec!["env=prod".into()] };
    let token = plain_token(path, "sv::db::three", TTL).unwrap();
    revoke(path).unwrap();
    assert_eq!((operator::nodes(path, &Selection::default()).unwrap().len(), format_of(path)), (2, 1));

    let older = std::os::unix::net::UnixListener::bind(path.join("gateway.sock")).unwrap();
    let answering = std::thread::spawn(move || older.accept().unwrap().0.write_all(br#"{"Ok": []}"#).unwrap());
    assert!(carry_out(path, &tag).err().unwrap().contains("restart it with this version"));
    answering.join().unwrap();
    let typo = Change::Tag { on: vec!["sv::typo::*".into()], changes: vec!["env=prod".into()] };
    assert!(carry_out(path, &typo).err().unwrap().contains("no node matches"));
    assert_eq!(format_of(path), 1);

    assert!(carry_out(path, &tag).is_ok());
    assert_eq!(format_of(path), 2);
    let desk = Desk::open(folder, Arc::default());
    assert_eq!(desk.nodes()[0].tags["env"], "prod");
    desk.redeem(1, &token, &key()).unwrap();
    assert_refused(desk.redeem(1, &token, &key()), "already used");
}

#[tokio::test]
async fn format_2_keeps_tags_facts_and_the_uses_of_a_group() {
    let desk = Desk::open(gateway_folder(GATEWAY_2), Arc::default());
    let node = desk.nodes().remove(0);
    assert_eq!((&*node.identity, &*node.tags["tenant"], &*node.tags["env"]), ("sv::web::a", "acme", "prod"));
    assert_eq!((&*node.report.facts.os, &*node.report.labels["region"]), ("linux", "eu"));
    let join = |name| desk.redeem_as(1, GROUP_TOKEN.trim(), &key(), name);
    assert_refused(join("a"), "is taken");
    join("b").unwrap();
    assert_eq!(desk.nodes()[1].tags["tenant"], "acme");
    assert_refused(join("c"), "already used");
}

#[tokio::test]
async fn a_newer_format_is_refused_and_left_alone() {
    let folder = gateway_folder("CREATE TABLE other (a); PRAGMA user_version = 99");
    let content = || std::fs::read(folder.path().join("gateway.db")).unwrap();
    let before = content();
    let refusals = [
        Registrar::open(folder.path(), None, nobody()).err(),
        revoke(folder.path()).err(),
        node_folder("format: 99\nanything").err(),
    ];
    for refusal in refusals.map(Option::unwrap) {
        assert!(refusal.contains("is in format 99, and this proxy-sidecar reads"), "{refusal}");
    }
    assert!(content() == before);
}

#[tokio::test]
async fn damage_is_named() {
    for length in (0..NODE_FILE.len() - 1).step_by(13) {
        assert!(node_folder(&NODE_FILE[..length]).unwrap_err().contains("node.pem is damaged"), "{length}");
    }
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("gateway.db"), "not a database".repeat(100)).unwrap();
    assert!(
        Registrar::open(folder.path(), None, nobody()).err().unwrap().contains("gateway.db: file is not a database")
    );
}
