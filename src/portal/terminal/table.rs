//! The terminals that are open.

use std::sync::{Arc, Mutex};

use tokio::sync::watch;

use super::screen::{HISTORY, Screen};
use crate::context::Context;
use crate::failure::{Failure, FailureKind};
use crate::limits::{Charge, Slot, Slots, lock};
use crate::orders::new_id;
use crate::portal::passes::Work;
use crate::portal::sessions::Session;

const MOST_OF_A_USER: usize = 16;
/// Its history, and as much again for the keys and the output that are on their way.
const TERMINAL_BYTES: usize = 2 * HISTORY;

pub struct Terminal {
    /// Also the id of its job.
    pub id: String,
    pub node: String,
    pub(super) user: String,
    session: u64,
    pub(super) screen: watch::Sender<Screen>,
    /// Why the portal has ended it.
    pub(super) cut: watch::Sender<Option<Failure>>,
}

impl Work for Terminal {
    fn end(&self, why: Failure) {
        self.cut.send_modify(|cut| *cut = cut.take().or(Some(why)));
    }
}

#[derive(Clone, Default)]
pub struct Terminals {
    /// One stays listed and counted until its node has been told to stop it.
    listed: Arc<Mutex<Vec<Arc<Terminal>>>>,
    running: Arc<Slots>,
}

/// A terminal's share of the limits.
pub struct Place {
    pub terminal: Arc<Terminal>,
    terminals: Terminals,
    _slot: Slot,
    _held: Charge,
}

impl Terminals {
    /// Their memory cannot make way for other work, so together they get half of the budget.
    pub fn open(&self, context: &Context, session: &Session, node: &str) -> Result<Place, Failure> {
        context.check_room()?;
        let budget = &context.link.budget;
        let most = budget.total() / 2 / TERMINAL_BYTES;
        let full =
            || FailureKind::Unavailable.because(format!("{most} terminals are open already (limits.buffer_bytes)"));
        let slot = self.running.take(most).ok_or_else(full)?;
        let mut listed = lock(&self.listed);
        if listed.iter().filter(|terminal| terminal.user == session.user.name).count() >= MOST_OF_A_USER {
            return Err(FailureKind::Unavailable
                .because(format!("you have {MOST_OF_A_USER} shells open or still being stopped; leave one, or wait")));
        }
        let terminal = Arc::new(Terminal {
            id: new_id(),
            node: node.to_owned(),
            user: session.user.name.clone(),
            session: session.number,
            screen: watch::Sender::default(),
            cut: watch::Sender::default(),
        });
        listed.push(terminal.clone());
        Ok(Place { terminal, terminals: self.clone(), _slot: slot, _held: budget.charge(TERMINAL_BYTES) })
    }

    pub fn of_session(&self, session: u64) -> Vec<Arc<Terminal>> {
        let is_wanted =
            |terminal: &&Arc<Terminal>| terminal.session == session && terminal.screen.borrow().ending.is_none();
        lock(&self.listed).iter().filter(is_wanted).cloned().collect()
    }

    pub async fn emptied(&self) {
        self.running.emptied().await;
    }
}

impl Place {
    /// Tells the page why, and lets no other come.
    pub(super) fn close(&self, ending: String) {
        self.terminal.screen.send_modify(|screen| screen.ending = Some(ending));
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        lock(&self.terminals.listed).retain(|terminal| !Arc::ptr_eq(terminal, &self.terminal));
    }
}
