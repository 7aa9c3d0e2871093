//! Signed orders: their form, their signatures, and the sending and following of one.
//!
//! An [`Order`] is signed with somebody's SSH key. It can name a key that is made for one run, which then signs each
//! [`FollowUp`]: more input, a stop, or a return to the output. So a long job never asks for the SSH key again.

mod answer;
mod courier;
mod delivery;
mod events;
mod follow_up;
mod input;
mod keys;
mod order;
mod refusal;
mod signature;
mod signers;
mod status;
mod strict;
mod task;

pub use answer::{STARTED_HEADER, Taken};
pub use courier::{Courier, Terms};
pub use delivery::{Delivery, Miss, Mode, Output};
#[cfg(fuzzing)]
pub use events::Events;
pub use events::{Channel, MAX_EVENT, WAIT, end_event, event_head, whole_length};
pub use follow_up::{Action, FollowUp, INPUT_AHEAD, MAX_INPUT, Piece, REQUEST_HEADER};
pub use input::Remote;
pub use keys::SigningKey;
pub use order::{MAX_NODES, MAX_ORDER_BYTES, Order, WINDOW, check_id, new_id};
pub use refusal::{Ground, Refusal};
pub use signature::{FOLLOW_UP_NAMESPACE, ORDER_NAMESPACE, SIGNATURE_HEADER, Signature};
pub use signers::{flaws_of_signers, principals_of};
pub use status::{Listed, State, Status};
pub use strict::object as strict_object;
pub use task::{Control, Download, Exec, NewJob, Task, Terminal, TerminalSize, Upload};

#[cfg(test)]
mod tests;
