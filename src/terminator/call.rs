//! What a caller has asked for in one HTTP request.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::settings::Settings;
use super::shared::Shared;
use super::tab::Tab;
use crate::link::Stream;
use crate::opening::{byte_limit, millis};
use crate::policy::headers::Stamps;
use crate::wire::pb;

const STREAM_IDLE: Duration = Duration::from_secs(30);

pub struct Call {
    pub shared: Arc<Shared>,
    pub settings: Arc<Settings>,
    pub stream: Arc<Stream>,
    pub tab: Arc<Tab>,
    pub head: pb::ProxyHttpRequest,
    pub stamps: Arc<Stamps>,
    /// Empty if it comes in chunks.
    pub body: Bytes,
}

impl Call {
    pub fn is_from_ours(&self) -> bool {
        self.head.offer.is_some()
    }

    pub fn stream_idle(&self) -> Duration {
        millis(self.head.stream_idle_timeout_ms).unwrap_or(STREAM_IDLE)
    }

    pub fn max_response_bytes(&self) -> u64 {
        byte_limit(self.head.max_response_body_bytes)
    }
}
