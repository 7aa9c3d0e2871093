//! A connection to a gateway, whatever carries it.

use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, future};
use tonic::{Code, Status};

use super::choice::Target;
use super::quic;
use crate::limits::Budget;
use crate::policy::GatewayAddress;
use crate::wire::channel::Channel;
use crate::wire::{Direction, Frame, grpc};

pub struct Reached {
    pub channel: Channel,
    pub way: Way,
}

/// How a connection came about.
pub struct Way {
    pub address: GatewayAddress,
    pub target: Target,
    /// Another address, IP address or proxy could have been taken.
    pub has_rivals: bool,
    /// Why better ways were not taken.
    pub passed_over: Option<String>,
    /// One of those could not be reached at all, and may yet take what this one refuses.
    pub is_rival_down: bool,
    pub(super) quic: Option<quic::Streams>,
}

/// An ingress that does not route a method answers in HTTP, which reads as unavailable.
pub fn is_unknown_there(status: &Status) -> bool {
    matches!(status.code(), Code::NotFound | Code::Unimplemented | Code::Unavailable)
}

impl Reached {
    /// Starts the call of a session: sends `first` and then `rest`, and returns the gateway's frames.
    pub async fn converse(
        &mut self,
        method: &str,
        first: Frame,
        rest: BoxStream<'static, Frame>,
        budget: &Arc<Budget>,
    ) -> Result<BoxStream<'static, Result<Frame, Status>>, Status> {
        let going_up = |frame| (Direction::Up, frame);
        let envelopes = match &self.way.quic {
            None => self.channel.call(method, &[], stream::iter([first]).chain(rest).map(going_up)).await?.boxed(),
            Some(streams) => {
                let call = self.channel.call(method, &[], stream::iter([going_up(first)])).await?;
                streams.converse(call, rest, budget).await?
            }
        };
        let frames = envelopes.filter_map(|envelope| {
            let frame = envelope.map(|envelope| Frame::parse(&envelope, Direction::Down));
            let usable = frame.map(|frame| frame.inspect_err(|error| tracing::debug!(%error, "ignoring a frame")).ok());
            future::ready(usable.transpose())
        });
        Ok(frames.boxed())
    }

    /// Whether the server has a gateway's method at all. A call without a message starts no session.
    pub async fn is_a_gateway(&mut self) -> bool {
        let ending = async { self.channel.call(grpc::CONNECT, &[], stream::empty::<Vec<u8>>()).await?.message().await };
        !ending.await.is_err_and(|status| is_unknown_there(&status))
    }

    /// Whether it ended because nothing came through any more.
    pub fn fell_silent(&self) -> bool {
        self.channel.fell_silent() || self.way.quic.as_ref().is_some_and(quic::Streams::fell_silent)
    }

    /// What an operator could set to make it faster.
    pub fn advice(&self) -> Option<&str> {
        self.way.quic.as_ref()?.advice.as_deref()
    }
}
