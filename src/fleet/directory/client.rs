//! Asks the directory through the link's own session, so that it works with any credential and on any carrier.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::change::{Change, Changed, MAX_CHANGE_BYTES};
use super::question::{Listing, Question};
use super::status::NodeStatus;
use crate::limits::lock;
use crate::link::Link;
use crate::policy::{Selection, is_identity};
use crate::wire::{DIRECTORY, Frame, ext};

const PATIENCE: Duration = Duration::from_secs(30);
/// Ends the listing of a gateway that never would.
const MOST_PAGES: usize = 16_384;

pub struct Directory {
    link: Arc<Link>,
    /// The id of the last question. It is held until that is answered, since the gateway takes one at a time.
    turn: tokio::sync::Mutex<u64>,
    waiting: Mutex<Option<(u64, oneshot::Sender<ext::DirectoryCall>)>>,
}

impl Directory {
    pub fn new(link: Arc<Link>) -> Self {
        Self { link, turn: tokio::sync::Mutex::default(), waiting: Mutex::default() }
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

    /// It is refused unless we are one of the gateway's operators.
    pub async fn change(&self, change: Change) -> Result<Changed, String> {
        self.ask(&Question::Change(change)).await
    }

    async fn list(&self, outline: String, is_wanted: impl Fn(&NodeStatus) -> bool) -> Result<Listing, String> {
        let mut nodes = Vec::new();
        let enrolls = self.visit(outline, |node| nodes.extend(Some(node).filter(&is_wanted))).await?;
        Ok(Listing { nodes, has_more: false, enrolls })
    }

    /// Shows `visit` each node in order of identity, and says whether the gateway enrolls any.
    ///
    /// The gateway is not relied on to have applied the outline, nor to keep its order.
    pub async fn visit(&self, outline: String, mut visit: impl FnMut(NodeStatus)) -> Result<bool, String> {
        let mut last = String::new();
        for _ in 0..MOST_PAGES {
            let page: Listing = self.ask(&Question::Nodes { outline: outline.clone(), after: last.clone() }).await?;
            for node in page.nodes {
                if node.identity <= last || !is_identity(&node.identity) {
                    return Err(format!("the gateway's list of nodes is not valid at {:.200?}", node.identity));
                }
                last.clone_from(&node.identity);
                visit(node);
            }
            if !page.has_more {
                return Ok(page.enrolls);
            }
        }
        Err(format!("the gateway's list of nodes did not end after {MOST_PAGES} pages"))
    }

    async fn ask<A: DeserializeOwned>(&self, question: &Question) -> Result<A, String> {
        let mut id = self.turn.lock().await;
        *id += 1;
        let session = self.link.up().await.map_err(|failure| failure.reason)?;
        if !session.has_directory {
            let kind = if session.lossy { "only the embedded gateway has one" } else { "upgrade it" };
            return Err(format!(
                "this gateway has no directory of nodes that a client can ask ({kind}); until then, name exact \
                 identities, and list and administer nodes on the gateway's host"
            ));
        }
        let json = serde_json::to_vec(question).map_err(|error| error.to_string())?;
        if json.len() > MAX_CHANGE_BYTES {
            return Err(format!("the command is over {MAX_CHANGE_BYTES} bytes; give it fewer selectors at a time"));
        }
        let (sender, answered) = oneshot::channel();
        *lock(&self.waiting) = Some((*id, sender));
        let call = ext::DirectoryCall { id: *id, json: json.into(), ..Default::default() };
        self.link.send(None, Frame::new(DIRECTORY, &call)).map_err(|failure| failure.reason)?;
        let answer = timeout(PATIENCE, answered).await;
        let answer = answer.map_err(|_| format!("the gateway did not answer in {} s", PATIENCE.as_secs()))?;
        let answer = answer.map_err(|_| "the link to the gateway was lost before it answered")?;
        if !answer.error.is_empty() {
            return Err(answer.error);
        }
        serde_json::from_slice(&answer.json).map_err(|error| format!("the gateway's answer is not valid: {error}"))
    }

    /// Takes a frame of the kind `DIRECTORY`.
    pub fn receive(&self, frame: &Frame) {
        if let Ok(answer) = frame.decode::<ext::DirectoryCall>()
            && let Some((_, asker)) = lock(&self.waiting).take_if(|(id, _)| *id == answer.id)
        {
            // An asker that has given up needs no answer.
            let _ = asker.send(answer);
        }
    }

    pub fn link_down(&self) {
        *lock(&self.waiting) = None;
    }
}
