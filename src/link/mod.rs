//! The one gateway stream: dial, reconnect, one fair writer, and dispatch by id. It drives exchanges, and decides
//! nothing about them.

pub mod body;
pub mod carrier;
mod connect;
mod connection;
mod core;
mod dialler;
mod dispatch;
mod driver;
mod echo;
mod itinerary;
mod moving;
mod open;
mod outbox;
mod pacing;
mod pump;
mod retry;
mod stream;
mod table;
mod timers;

pub use self::connect::Supervisor;
pub use self::core::Link;
pub use self::dialler::{DialError, Dialled, Dialler, Frames, Outlook, Route, Settings};
pub use self::dispatch::{Handler, Opening};
pub use self::outbox::Lane;
pub use self::pump::{datagrams_idled, idled, pump, pump_in, pump_out, splice};
pub use self::stream::Stream;
pub use self::table::Sink;
pub use crate::exchange::{MAX_FRAME_WEIGHT, Session, cancel_frame};
