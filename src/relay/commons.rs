//! What all sandboxes of the relay share.

use std::sync::{Arc, Mutex};

use crate::context::{Context, Work};
use crate::wire::queues::Queues;

pub struct Commons {
    pub context: Context,
    pub work: Arc<Work>,
    /// What waits for sandboxes to read it. A ledger's lock is taken before this one.
    pub queues: Mutex<Queues>,
}
