//! A client of an HTTP port, as its requests see it.

use std::sync::Arc;

use super::account::Account;
use crate::net::ResetSwitch;
use crate::observe::Person;

#[derive(Clone)]
pub struct Client {
    /// Of its connection; in HTTP/2, of its stream.
    pub account: Arc<Account>,
    pub reset: ResetSwitch,
}

/// Whom a request or a tunnel is carried for. It is dropped when that has ended.
pub trait Visitor: Send + Sync {
    fn person(&self) -> Person<'_>;
}
