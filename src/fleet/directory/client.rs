//! Asks the directory through the link's own session, so that it works with any credential and on any carrier.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::question::{Listing, Question};
use super::status::NodeStatus;
use crate::limits::lock;
use crate::link::Link;
use crate::policy::{Selection, is_identity};
use crate::wire::{DIRECTORY, Frame, ext};

const PATIENCE: Duration = Duration::from_secs(30);
/// Ends the listing of a gateway that never would.
const MOST_PAGES: usize = 4096;

pub struct Directory {
    link: Arc<Link>,
    last_id: AtomicU64,
    waiting: Mutex<HashMap<u64, oneshot::Sender<ext::DirectoryCall>>>,
}

impl Directory {
    pub fn new(link: Arc<Link>) -> Self {
        Self { link, last_id: AtomicU64::new(0), waiting: Mutex::default() }
    }

    /// The nodes that match and that we may call. Finding none is an error only if a label was taken for a tag.
    pub async fn select(&self, selection: &Selection) -> Result<Listing, String> {
        let found = self.list(selection.outline(), |node| selection.matches(node)).await?;
        if found.nodes.is_empty() && selection.asks_for_a_tag() {
            let near = self.list(String::new(), |node| selection.advice_on_labels(node).is_some()).await?;
            if let Some(advice) = near.nodes.first().and_then(|node| selection.advice_on_labels(node)) {
                return Err(advice);
            }
        }
        Ok(found)
    }

    /// The gateway is not relied on to have applied the outline, nor to keep its order.
    async fn list(&self, outline: String, is_wanted: impl Fn(&NodeStatus) -> bool) -> Result<Listing, String> {
        let mut nodes = Vec::new();
        let mut last = String::new();
        for _ in 0..MOST_PAGES {
            let page: Listing = self.ask(&Question::Nodes { outline: outline.clone(), after: last.clone() }).await?;
            for node in page.nodes {
                if node.identity <= last || !is_identity(&node.identity) {
                    return Err(format!("the gateway's list of nodes is not valid at {:.200?}", node.identity));
                }
                last.clone_from(&node.identity);
                if is_wanted(&node) {
                    nodes.push(node);
                }
            }
            if !page.has_more {
                return Ok(Listing { nodes, has_more: false, enrolls: page.enrolls });
            }
        }
        Err(format!("the gateway's list of nodes did not end after {MOST_PAGES} pages"))
    }

    async fn ask<A: DeserializeOwned>(&self, question: &Question) -> Result<A, String> {
        let session = self.link.up().await.map_err(|failure| failure.reason)?;
        if !session.has_directory {
            let kind = if session.lossy { "only the embedded gateway has one" } else { "upgrade it" };
            return Err(format!(
                "this gateway has no directory of nodes that a client can ask ({kind}); until then, name exact \
                 identities, and list and administer nodes on the gateway's host"
            ));
        }
        let json = serde_json::to_vec(question).map_err(|error| error.to_string())?.into();
        let call = ext::DirectoryCall { id: self.last_id.fetch_add(1, Relaxed) + 1, json, ..Default::default() };
        let answered = self.expect(call.id);
        self.link.send(None, Frame::new(DIRECTORY, &call)).map_err(|failure| failure.reason)?;
        let answer = timeout(PATIENCE, answered).await;
        let answer = answer.map_err(|_| format!("the gateway did not answer in {} s", PATIENCE.as_secs()))?;
        let answer = answer.map_err(|_| "the link to the gateway was lost before it answered")?;
        if !answer.error.is_empty() {
            return Err(answer.error);
        }
        serde_json::from_slice(&answer.json).map_err(|error| format!("the gateway's answer is not valid: {error}"))
    }

    fn expect(&self, id: u64) -> oneshot::Receiver<ext::DirectoryCall> {
        let (sender, receiver) = oneshot::channel();
        let mut waiting = lock(&self.waiting);
        waiting.retain(|_, asker| !asker.is_closed());
        waiting.insert(id, sender);
        receiver
    }

    /// Takes a frame of the kind `DIRECTORY`.
    pub fn receive(&self, frame: &Frame) {
        if let Ok(answer) = frame.decode::<ext::DirectoryCall>()
            && let Some(asker) = lock(&self.waiting).remove(&answer.id)
        {
            // An asker that has given up needs no answer.
            let _ = asker.send(answer);
        }
    }

    pub fn link_down(&self) {
        lock(&self.waiting).clear();
    }
}
