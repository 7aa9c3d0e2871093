//! The terminator: serves local HTTP, TCP, WebSocket and UDP backends to callers on the gateway.

mod admission;
mod advice;
mod authority;
mod call;
mod collected;
mod connection;
mod dial;
mod grant_lookup;
mod health;
mod hosts;
mod message_sizes;
mod outgoing;
mod pool;
pub mod records;
mod redirect;
mod request;
mod response;
mod settings;
mod shared;
mod tab;
mod terms;
mod tunnel;
mod udp;
mod upload;
mod websocket;

use std::sync::Arc;

use arc_swap::ArcSwapOption;

use self::health::Health;
#[cfg(fuzzing)]
pub use self::redirect::next_hop;
pub use self::settings::Settings;
use self::shared::Shared;
use crate::context::{Context, Work};
use crate::link::Opening;
use crate::observe::Surface;
use crate::wire::Kind;

pub struct Terminator {
    pub work: Work,
    shared: Arc<Shared>,
    settings: ArcSwapOption<Settings>,
    health: Arc<Health>,
}

impl Terminator {
    pub fn new(context: Context) -> Arc<Self> {
        Arc::new(Self {
            work: Work::default(),
            settings: ArcSwapOption::empty(),
            health: Health::new(context.clone()),
            shared: Shared::new(context),
        })
    }

    /// Puts settings in force for new work. `None` turns the terminator off.
    pub fn apply(&self, settings: Option<Settings>) {
        let settings = settings.map(Arc::new);
        self.health.follow(settings.as_ref());
        self.settings.store(settings);
    }

    /// `None` while it is off.
    pub fn settings(&self) -> Option<Arc<Settings>> {
        self.settings.load_full()
    }

    /// Serves a request or a tunnel to its end, with `settings` whatever a reload does meanwhile.
    pub fn accept(&self, opening: Opening, settings: Arc<Settings>) {
        let accepted = match opening.frame.kind {
            Kind::HttpRequest => request::accept(&self.shared, &self.work, &opening, settings),
            _ => tunnel::accept(&self.shared, &self.work, &opening, settings),
        };
        if let Err(failure) = accepted {
            let context = &self.shared.context;
            context.observer.refusal(Surface::Terminator, "", failure.cause());
            context.link.refuse(&opening, &failure);
        }
    }
}
