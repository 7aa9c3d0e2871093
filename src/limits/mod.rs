//! The ceilings on what one process holds: bytes, and pieces of work.

mod budget;
mod depths;
mod holders;
mod lobby;
mod metered;
mod places;
mod portion;
mod ranking;
mod shares;
mod slots;
mod turnstile;

pub use budget::{Budget, Charge};
pub use depths::Depths;
pub use holders::{Holder, Holders, Holding, Parties};
pub use lobby::{Capacity, Lobby, Seat};
pub use metered::{Meter, Metered};
pub use places::{Place, Places};
pub use portion::{Claim, Portion};
pub use ranking::Ranking;
pub use shares::Party;
pub use slots::{Slot, Slots};
pub use turnstile::Turnstile;

/// The most that a request's or response's line and headers may take.
pub const MAX_HEAD_BYTES: usize = 128 << 10;
pub const MAX_HEADERS: usize = 1024;

/// Locks `mutex`. A panic in one exchange must not take every other one with it.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
