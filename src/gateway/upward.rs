//! Where a client's frames come from.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tonic::Status;

use crate::fleet::{Admission, Peer};
use crate::link::Frames;
use crate::link::carrier::quic;
use crate::wire::baton::{Baton, Hand};
use crate::wire::server::{Call, Messages};
use crate::wire::{Direction, Frame, Malformed};

/// What the calls of one connection know of it.
#[derive(Clone)]
pub struct Arrival {
    pub peer: Peer,
    pub quic: Option<quic::Streams>,
}

pub enum Upward {
    /// This process's own link, which needs no credential.
    Memory(Frames),
    Call(Messages, Arrival),
    /// The streams beside an admitted call on QUIC.
    Spread(BoxStream<'static, Result<Bytes, Status>>, Arc<Call>),
}

/// A call that has been admitted, and waits to carry a session on.
pub struct Successor {
    pub upward: Upward,
    pub admission: Admission,
    pub hand: Hand<Result<Frame, Status>>,
    pub baton: Baton<Result<Frame, Status>>,
}

impl Upward {
    pub async fn next(&mut self) -> Result<Option<Result<Frame, Malformed>>, Status> {
        let envelope = match self {
            Self::Memory(frames) => return Ok(frames.next().await.transpose()?.map(Ok)),
            Self::Call(messages, _) => {
                let envelope = messages.next().await?;
                // It is charged again as soon as it is queued.
                messages.release();
                envelope
            }
            Self::Spread(envelopes, _) => envelopes.next().await.transpose()?,
        };
        Ok(envelope.map(|envelope| Frame::parse(&envelope, Direction::Up)))
    }

    pub fn call(&self) -> Option<Arc<Call>> {
        match self {
            Self::Memory(_) => None,
            Self::Call(messages, _) => Some(messages.call().clone()),
            Self::Spread(_, call) => Some(call.clone()),
        }
    }

    /// For a call that has been admitted.
    pub fn into_session(self) -> Self {
        match self {
            Self::Call(messages, Arrival { quic: Some(streams), .. }) => {
                let call = messages.call().clone();
                Self::Spread(streams.upward(messages), call)
            }
            other => other,
        }
    }
}
