//! An order: what its signer asks of which nodes, and until when.

use std::time::{Duration, SystemTime};

use humantime::format_rfc3339_seconds;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::refusal::{Ground, Refusal};
use super::strict;
use crate::identity::random;
use crate::wire::{as_millis, unix_ms};

/// An order travels in one frame.
pub const MAX_ORDER_BYTES: usize = 256 << 10;
pub const MAX_NODES: usize = 256;
/// How far ahead an order may expire.
pub const WINDOW: Duration = Duration::from_secs(600);
const MAX_ID: usize = 128;
const MAX_NAME: usize = 256;

/// A field that a node does not know could be a restriction, so it refuses the order.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    pub id: String,
    pub nodes: Vec<String>,
    pub expires: String,
    pub tool: String,
    #[serde(default)]
    pub args: Map<String, Value>,
    /// The only identity that may deliver it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller: Option<String>,
    /// The digest of the enrollment CA.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fleet: Option<String>,
    /// Whom a portal signs for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// It can only shorten the context's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_ms: Option<u64>,
    /// The fingerprint of the key that signs follow-ups.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
}

impl Order {
    pub fn parse(body: &[u8]) -> Result<Self, Refusal> {
        let checked = strict::object::<Self>(body).and_then(|order| order.check().map(|()| order));
        checked.map_err(|flaw| Ground::Malformed.because(format_args!("the order is malformed: {flaw}")))
    }

    fn check(&self) -> Result<(), String> {
        check_id(&self.id)?;
        self.expires_ms()?;
        if self.nodes.len() > MAX_NODES {
            return Err(format!("it names {} nodes, and one signature covers up to {MAX_NODES}", self.nodes.len()));
        }
        if self.timeout_ms == Some(0) {
            return Err("timeout_ms must be above zero".into());
        }
        for (field, text) in [("tool", Some(&self.tool)), ("user", self.user.as_ref())] {
            if text.is_some_and(|text| !(1..=MAX_NAME).contains(&text.len()) || text.contains(char::is_control)) {
                return Err(format!("{field} must have 1 to {MAX_NAME} bytes, and no control characters"));
            }
        }
        if self.key.as_ref().is_some_and(|key| key.parse::<ssh_key::Fingerprint>().is_err()) {
            return Err("key must be a fingerprint as ssh-keygen -l prints it, which starts with SHA256:".into());
        }
        Ok(())
    }

    fn expires_ms(&self) -> Result<i64, String> {
        let expires = OffsetDateTime::parse(&self.expires, &Rfc3339);
        let expires = expires.map_err(|_| "expires must be an RFC 3339 time, such as 2026-12-19T12:05:00Z")?;
        Ok(expires.unix_timestamp() * 1000 + i64::from(expires.millisecond()))
    }

    /// When it expires, if that is within the window.
    pub fn check_time(&self, now: SystemTime) -> Result<i64, Refusal> {
        let expires = self.expires_ms().map_err(|flaw| Ground::Malformed.because(flaw))?;
        let left = expires - unix_ms(now);
        let flaw = match left {
            ..=0 => "has expired",
            _ if left > as_millis(WINDOW) => "lasts longer than ten minutes",
            _ => return Ok(expires),
        };
        Err(Ground::Forbidden.because(format_args!(
            "the order {flaw}: it expires at {:.40} by its signer's clock, and the node's clock says {}",
            self.expires,
            format_rfc3339_seconds(now.max(SystemTime::UNIX_EPOCH))
        )))
    }

    /// Two orders have the same if they ask for the same, however their JSON is laid out.
    pub fn work_digest(&self) -> String {
        let mut work = json!([self.tool, self.args]);
        work.sort_all_objects();
        blake3::hash(work.to_string().as_bytes()).to_string()
    }
}

/// An id becomes the name of a file.
pub fn check_id(id: &str) -> Result<(), String> {
    let is_plain = id.starts_with(|first: char| first.is_ascii_alphanumeric() || first == '_')
        && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-:+@".contains(&byte));
    if is_plain && id.len() <= MAX_ID {
        return Ok(());
    }
    Err(format!("an id has 1 to {MAX_ID} letters, digits and . _ - : + @, and starts with a letter, a digit or _"))
}

pub fn new_id() -> String {
    format!("{:016x}", u64::from_be_bytes(random()))
}
