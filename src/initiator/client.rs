//! A client of the HTTP port, as its requests see it.

use std::sync::Arc;

use super::account::Account;
use crate::net::ResetSwitch;

#[derive(Clone)]
pub struct Client {
    /// Of its connection; in HTTP/2, of its stream.
    pub account: Arc<Account>,
    pub reset: ResetSwitch,
    /// The port that it came to, if the listener is on loopback alone.
    pub loopback_port: Option<u16>,
}
