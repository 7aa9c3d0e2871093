//! The portal: one HTTPS port for people, with a login at their own provider, and a role for all that they do.
//!
//! It decides who is asking and whether they may. `outbound` then carries the work, as it does for the initiator.

mod below_tls;
mod certificate;
pub mod client;
mod command_line;
mod connection;
mod cookies;
mod denial;
mod dispatch;
mod fetch;
mod forwarded;
mod home;
mod login;
mod oidc;
mod page;
mod passes;
mod proof;
mod proxy;
mod seal;
mod sessions;
mod settings;
mod shared;
mod surface;
mod terminal;
mod trades;
mod upgrades;
mod visit;
#[cfg(any(fuzzing, test))]
pub mod witness;

pub use self::settings::Settings;
pub use self::surface::Portal;
