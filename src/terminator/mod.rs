//! The terminator: serves local HTTP, TCP, WebSocket and UDP backends to callers on the gateway.

mod authority;
mod connection;
mod grant_lookup;
mod outgoing;
mod pool;
mod reads_first;
pub mod records;
mod redirect;
mod request;
mod response;
mod tunnel;
mod udp;
mod websocket;

use std::sync::Arc;
use std::time::Duration;

use self::authority::Authority;
use self::pool::Pool;
#[cfg(fuzzing)]
pub use self::redirect::next_hop;
use crate::config;
use crate::context::{Context, Work};
use crate::failure::{Failure, FailureKind};
use crate::link::Opening;
use crate::wire::Kind;

const DIAL_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Terminator {
    pub work: Work,
    context: Context,
    pool: Arc<Pool>,
    authority: Authority,
}

impl Terminator {
    pub fn new(context: Context) -> Arc<Self> {
        let pool = Arc::new(Pool::default());
        Arc::new(Self { work: Work::default(), context, authority: Authority::new(pool.clone()), pool })
    }

    /// Serves a request or a tunnel to its end, with `settings` whatever a reload does meanwhile.
    pub fn accept(self: &Arc<Self>, opening: Opening, settings: Arc<config::Terminator>) {
        let accepted = match opening.frame.kind {
            Kind::HttpRequest => request::accept(self, &opening, settings),
            _ => tunnel::accept(self, &opening, settings),
        };
        if let Err(failure) = accepted {
            self.context.observer.refusal(crate::observe::Surface::Terminator, "", failure.cause());
            self.context.link.refuse(&opening, &failure);
        }
    }

    fn check_in_service(&self) -> Result<(), Failure> {
        if self.context.link.is_withdrawn() {
            return Err(FailureKind::Unavailable.because("the terminator is shutting down"));
        }
        Ok(())
    }
}

/// A duration from a caller; 0 and less mean none. A year is as good as for ever, and cannot overflow a deadline.
fn millis(value: i64) -> Option<Duration> {
    (value > 0).then(|| Duration::from_millis(value.unsigned_abs()).min(Duration::from_secs(365 * 86_400)))
}

/// A size limit from a caller; 0 and less mean none.
fn byte_limit(value: i64) -> u64 {
    if value > 0 { value.unsigned_abs() } else { u64::MAX }
}

async fn dial_within<T>(
    place: &impl std::fmt::Display,
    dial: impl Future<Output = Result<T, String>>,
) -> Result<T, Failure> {
    let late = |_| Err(format!("no answer within {} s", DIAL_TIMEOUT.as_secs()));
    let dialled = tokio::time::timeout(DIAL_TIMEOUT, dial).await.unwrap_or_else(late);
    dialled.map_err(|cause| FailureKind::DialFailed.because(format!("cannot connect to {place}: {cause}")))
}

fn millis_since_epoch(value: i64) -> Option<std::time::SystemTime> {
    std::time::UNIX_EPOCH.checked_add(Duration::from_millis(u64::try_from(value).ok().filter(|value| *value > 0)?))
}
