//! Who a process is and whom it believes: credentials, and TLS to gateways, from clients and to backends.

mod api_keys;
mod backend;
mod certificate;
mod client;
mod crypto;
mod curves;
mod files;
mod listener;
mod roots;
mod spiffe_id;
mod throttle;
mod verify;

pub use api_keys::{KeyDigest, Keys};
pub use backend::{Alpn, BackendConnector};
pub use certificate::{Chain, Facts, KeyedChain};
pub use client::{Client, GatewayTls, is_of_another_ca, secure_outer};
pub use crypto::{random, sha256};
pub use files::{off_thread, read_secret};
pub use listener::{ClientCa, acceptor};
pub use throttle::{Tally, source};
