//! Stored state is a promise. The files in `tests/formats` were written by format 1, and are never to be changed.

use super::*;
use crate::fleet::node::folder::Folder;
use crate::identity::Facts;

const GATEWAY: &str = include_str!("../../../../tests/formats/gateway-1.sql");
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
    let nodes = desk.registrar.all_nodes();
    assert_eq!(
        (nodes[0].state.name(), &*nodes[0].report.labels["region"], nodes[1].state.name()),
        ("offline", "eu", "revoked")
    );
    desk.admit(&desk.enroll(&key())).unwrap();
    assert_eq!(desk.events(), "token enrollment rotation token enrollment revocation token enrollment");
}

#[tokio::test]
async fn a_newer_format_is_refused_and_left_alone() {
    let folder = gateway_folder("CREATE TABLE other (a); PRAGMA user_version = 99");
    let content = || std::fs::read(folder.path().join("gateway.db")).unwrap();
    let before = content();
    let refusals = [
        Registrar::open(folder.path(), None).err(),
        operator::revoke(folder.path(), NODE).err(),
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
    assert!(Registrar::open(folder.path(), None).err().unwrap().contains("gateway.db: file is not a database"));
}
