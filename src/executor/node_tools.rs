//! The tools that act on the sidecar itself. Each returns the job's result. None is cut short, since it could not be
//! taken back.

use std::time::Duration;

use serde_json::{Map, Value, json};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::shared::{Errand, Shared};
use crate::fleet::Node;

const ROTATION_TIME: Duration = Duration::from_secs(30);
const STOPPING: &str = "the node is stopping";

pub async fn configure(shared: &Shared, sections: Map<String, Value>) -> Result<Value, String> {
    let (reply, outcome) = oneshot::channel();
    shared.errands.send(Errand::Configure(sections, reply)).await.map_err(|_| STOPPING)?;
    outcome.await.map_err(|_| STOPPING)?
}

/// The drain waits for this job, and for the request that gets its result.
pub async fn drain(shared: &Shared) -> Result<Value, String> {
    // If nobody listens, the drain has begun already.
    let _ = shared.errands.send(Errand::Drain).await;
    Ok(json!({"draining": true}))
}

pub async fn rotate(shared: &Shared) -> Result<Value, String> {
    let node = Node::for_a_command(&shared.context.config.load());
    let node = node.map_err(|_| "this node is not enrolled, so it has no key to replace")?;
    let late = |_| format!("the gateway did not answer in {} s", ROTATION_TIME.as_secs());
    let identity = timeout(ROTATION_TIME, node.rotate()).await.map_err(late)??;
    Ok(json!({"rotated": identity}))
}
