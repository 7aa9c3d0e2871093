//! Frees a configuration that has been replaced. With thousands of backends that is too slow for the traffic thread.

use std::sync::Arc;
use std::time::Duration;

use crate::background;
use crate::config::Config;

const LOOK_AGAIN: Duration = Duration::from_millis(250);

/// Holds on to it until running work has let go, so that no request is the one to free it.
pub async fn retire(old: Arc<Config>) {
    while is_in_use(&old) {
        tokio::time::sleep(LOOK_AGAIN).await;
    }
    if let Err(reason) = background::spawn("clean-up", move || drop(old)).await {
        tracing::debug!(reason, "the old configuration was freed in place");
    }
}

fn is_in_use(config: &Arc<Config>) -> bool {
    fn is_shared<T>(part: &Arc<T>) -> bool {
        Arc::strong_count(part) > 1
    }
    is_shared(config)
        || config.terminator.as_ref().is_some_and(is_shared)
        || config.initiator.as_ref().is_some_and(is_shared)
        || config.portal.as_ref().is_some_and(is_shared)
        || config.embedded_gateway.as_ref().is_some_and(is_shared)
}
