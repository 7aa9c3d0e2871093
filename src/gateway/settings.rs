//! What one configuration makes of the gateway.

use std::sync::Arc;

use crate::config::EmbeddedGateway;
use crate::fleet::Gatekeeper;

pub struct Settings {
    pub(super) config: Arc<EmbeddedGateway>,
    pub(super) tenant_id: String,
    pub gatekeeper: Gatekeeper,
}
