//! What the surfaces tell the observer.

use std::net::IpAddr;
use std::time::Duration;

pub use crate::failure::Cause;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Surface {
    Terminator,
    Initiator,
    Relay,
    Gateway,
    Executor,
    Portal,
}

impl Surface {
    pub const ALL: [Self; 6] =
        [Self::Terminator, Self::Initiator, Self::Relay, Self::Gateway, Self::Executor, Self::Portal];

    pub fn name(self) -> &'static str {
        match self {
            Self::Terminator => "terminator",
            Self::Initiator => "initiator",
            Self::Relay => "relay",
            Self::Gateway => "gateway",
            Self::Executor => "executor",
            Self::Portal => "portal",
        }
    }
}

/// What requests and tunnels have in common. Text that is unknown or does not apply is empty.
#[derive(Debug, Clone, Copy)]
pub struct Parties<'a> {
    pub surface: Surface,
    pub caller: &'a str,
    pub target: &'a str,
    /// Always a name from the configuration, so it can be a label.
    pub backend: &'a str,
    /// Empty for a direct call.
    pub grant_id: &'a str,
    pub person: Option<Person<'a>>,
}

/// Someone at the portal.
#[derive(Debug, Clone, Copy)]
pub struct Person<'a> {
    /// Empty for a stranger.
    pub user: &'a str,
    pub address: IpAddr,
}

#[derive(Debug, Clone, Copy)]
pub enum SessionStage {
    LoggedIn,
    /// To a command line.
    TokenIssued,
    LoggedOut,
}

/// One finished HTTP exchange.
#[derive(Debug, Clone, Copy)]
pub struct HttpEvent<'a> {
    pub parties: Parties<'a>,
    pub method: &'a str,
    /// It may still have its query, which is never recorded.
    pub path: &'a str,
    /// The `traceparent` header, unchecked.
    pub traceparent: &'a [u8],
    /// `None` when it failed before a response head.
    pub status: Option<u16>,
    pub request_bytes: u64,
    pub response_bytes: u64,
    pub elapsed: Duration,
    /// The response went out as an open-ended stream.
    pub streamed: bool,
    pub failure: Option<Cause<'a>>,
}

#[derive(Debug, Clone, Copy)]
pub struct TunnelEvent<'a> {
    pub parties: Parties<'a>,
    /// `tcp`, `udp`, `ws`, `terminal` or `unknown`.
    pub protocol: &'static str,
    pub remote_hint: &'a str,
    pub stage: TunnelStage<'a>,
}

#[derive(Debug, Clone, Copy)]
pub enum TunnelStage<'a> {
    Opened,
    OpenFailed(Cause<'a>),
    /// Follows every `Opened`. Request bytes went from the caller to the backend.
    Closed {
        request_bytes: u64,
        response_bytes: u64,
        failure: Option<Cause<'a>>,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub enum LinkState {
    /// No surface is enabled.
    Unused,
    Down {
        reason: String,
    },
    Up {
        topic: String,
        gateway: String,
        server_version: String,
        carrier: &'static str,
        /// Why a better address or the proxy is not in use.
        passed_over: Option<String>,
    },
}

/// Levels that are read when somebody asks, so that the data path does not report them.
#[derive(Debug, Clone, Default)]
pub struct Levels {
    pub buffered_bytes: usize,
    pub requests_open: usize,
    pub sandboxes: usize,
    /// `None` without an executor.
    pub jobs_running: Option<usize>,
    pub gateway_sessions: usize,
    /// How many are in each state. Empty unless the process enrolls nodes.
    pub nodes: Vec<(&'static str, usize)>,
    pub frames_resent: u64,
    pub tunnels_resumed: u64,
    pub certificate_expiry: Option<std::time::SystemTime>,
}
