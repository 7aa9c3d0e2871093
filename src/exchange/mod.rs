//! The whole life of a request or a tunnel: head, cancel, resume and close. No I/O, no clock and no lock.
//!
//! A [`Switchboard`] says which [`Exchange`] a frame belongs to. The exchange hands it to the type for its role, whose
//! states are an enum, and answers with [`Effect`]s and a deadline. `link` carries those out.

mod close_request;
mod early;
mod frames;
mod machine;
mod outage;
mod pipe;
mod recent;
mod replays;
mod reply;
mod request_caller;
mod request_server;
#[cfg(test)]
mod simulation;
mod switchboard;
mod terms;
mod tunnel_caller;
mod tunnel_server;

pub use self::close_request::must_answer;
pub use self::frames::{cancel_frame, check_weight};
pub use self::machine::Exchange;
pub use self::pipe::HEAD_START;
pub use self::replays::Replays;
pub use self::switchboard::{Sorted, Switchboard};
pub use self::terms::{Effect, MAX_FRAME_WEIGHT, Moment, SMALL_BODY, Session};
pub use self::tunnel_server::{Resume, ResumeKey};
pub use crate::wire::ext::Stage;
