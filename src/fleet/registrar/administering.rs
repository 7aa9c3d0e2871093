//! The running gateway's part in what operators do: changes from afar, and news of those made on its host.

use std::ops::ControlFlow;
use std::sync::Arc;

use tonic::Status;

use super::changes::{Author, Checked};
use super::member::Entry;
use super::store::{Store, unusable};
use super::{Registrar, control};
use crate::fleet::directory::{Change, Changed, NodeStatus};
use crate::limits::lock;
use crate::policy::{Described, GatewayAddress};

/// How many nodes are looked at each time that the roster is locked, since the traffic needs it too.
const NODES_AT_A_TIME: usize = 64;

impl Registrar {
    pub fn visit(&self, after: &str, mut visit: impl FnMut(Entry) -> ControlFlow<()>) -> Option<String> {
        let roster = lock(&self.roster);
        let mut last = None;
        for node in roster.after(after).take(NODES_AT_A_TIME) {
            last = Some(node);
            if visit(node).is_break() {
                break;
            }
        }
        last.map(|node| node.identity().to_owned())
    }

    /// The caller has checked that `operator` is one.
    pub async fn administer(
        self: &Arc<Self>,
        change: Change,
        operator: String,
        advertised: Vec<GatewayAddress>,
    ) -> Result<Changed, String> {
        let registrar = self.clone();
        let work =
            move || registrar.carry_out(&change, &operator, &advertised).map_err(|error| unusable(&operator, &error));
        let outcome = self.operators.run(work).await;
        // Only now, so that an operator who has revoked itself gets its answer before its session ends.
        self.changes.notify_one();
        outcome.map_err(|status: Status| status.message().to_owned())?
    }

    /// The outer error is the store's.
    fn carry_out(
        &self,
        change: &Change,
        name: &str,
        advertised: &[GatewayAddress],
    ) -> Result<Result<Changed, String>, String> {
        let live_report = |identity: &str| lock(&self.roster).get(identity).ok().map(|node| node.record.report.clone());
        let change = match Checked::new(change) {
            Ok(change) => change,
            Err(flaw) => return Ok(Err(flaw)),
        };
        let mut store = lock(&self.store);
        let outcome = change.carry_out(&mut store, &Author { name, advertised, live_report: &live_report })?;
        self.follow_log(&mut store)?;
        Ok(outcome)
    }

    /// Brings the roster up to the revocations and tags in the store.
    fn follow_log(&self, store: &mut Store) -> Result<(), String> {
        let mut followed = lock(&self.followed_event);
        let (nodes, last_event) =
            store.transact(|tables| Ok((tables.nodes_changed_after(*followed)?, tables.last_event()?)))?;
        // All at once, so that no call is judged by the new tags of one side and the old tags of the other.
        let mut roster = lock(&self.roster);
        for node in nodes {
            roster.follow(node);
        }
        *followed = last_event;
        Ok(())
    }
}

impl control::Fleet for Registrar {
    fn catch_up(&self) -> Result<(), String> {
        self.follow_log(&mut lock(&self.store))?;
        self.changes.notify_one();
        Ok(())
    }

    fn page_after(&self, identity: &str) -> Vec<NodeStatus> {
        lock(&self.roster).after(identity).take(NODES_AT_A_TIME).map(|node| node.status(usize::MAX)).collect()
    }
}
