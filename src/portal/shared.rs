//! What all the portal's connections share. It outlasts a reload.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::time::Instant;

use super::passes::Passes;
use super::seal::Seal;
use super::sessions::Sessions;
use super::settings::Settings;
use super::terminal::Terminals;
use super::trades::Trades;
use crate::context::Context;
use crate::failure::FailureKind;
use crate::gateway::Gateway;
use crate::identity::{Tally, source};
use crate::limits::{Turnstile, lock};
use crate::observe::Surface;
use crate::outbound::Outbound;

/// How long someone has to log in at the provider.
pub const LOGIN_TIME: Duration = Duration::from_secs(15 * 60);
pub const MOST_REFUSALS: usize = 120;
pub const REFUSAL_WINDOW: Duration = Duration::from_secs(60);

pub struct Shared {
    pub outbound: Arc<Outbound>,
    pub gateway: Arc<Gateway>,
    /// `None` while the portal is not enabled.
    pub settings: ArcSwapOption<Settings>,
    pub handshakes: Turnstile,
    pub seal: Seal,
    pub sessions: Mutex<Sessions>,
    pub passes: Passes,
    pub terminals: Terminals,
    pub trades: Trades,
    /// The logins whose callback has been used.
    pub finished_logins: Mutex<Tally>,
    refused_strangers: Mutex<Tally>,
    started: Instant,
}

impl Shared {
    pub fn new(context: Context, gateway: Arc<Gateway>) -> Self {
        Self {
            outbound: Outbound::new(Surface::Portal, context),
            gateway,
            settings: ArcSwapOption::empty(),
            handshakes: Turnstile::new(),
            seal: Seal::new(),
            sessions: Mutex::default(),
            passes: Passes::default(),
            terminals: Terminals::default(),
            trades: Trades::new(LOGIN_TIME),
            finished_logins: Mutex::new(Tally::new(1, LOGIN_TIME)),
            refused_strangers: Mutex::new(Tally::new(MOST_REFUSALS, REFUSAL_WINDOW)),
            started: Instant::now(),
        }
    }

    /// The time, as it is written into what is sealed. A clock that is set does not move it.
    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    /// Counts the refusal of a stranger, and says whether that address has had too many of its kind.
    ///
    /// Failed tries are counted apart, so that a client that only lacks a proof uses up none.
    pub fn is_flooding(&self, address: IpAddr, is_failed_try: bool) -> bool {
        !lock(&self.refused_strangers).try_record((source(address), is_failed_try))
    }

    pub fn has_failed_too_often(&self, address: IpAddr) -> bool {
        lock(&self.refused_strangers).is_full((source(address), true))
    }

    /// Ends the sessions that are too old, and the work whose session, time or role is gone.
    pub fn review(&self) {
        let Some(settings) = self.settings.load_full() else {
            return self.end_all("the portal has been turned off");
        };
        let ttl = settings.config.session_ttl;
        lock(&self.sessions).end_older_than(ttl);
        self.passes.review(|grounds, age| {
            let reason = if grounds.session.is_some_and(|number| lock(&self.sessions).get(number, ttl).is_none()) {
                "the session has ended"
            } else if age >= ttl {
                "it has run for as long as a session lasts (portal.session_ttl_ms)"
            } else if !settings.config.roles.allow(&grounds.user, grounds.verb, &grounds.topic) {
                "no role allows it any more (portal.roles)"
            } else {
                return None;
            };
            Some(FailureKind::AclDenied.because(reason))
        });
    }

    pub fn end_all(&self, reason: &str) {
        lock(&self.sessions).end_older_than(Duration::ZERO);
        self.passes.review(|_, _| Some(FailureKind::Unavailable.because(reason)));
    }
}
