//! A UDP backend: one frame is one datagram.

use std::future::poll_fn;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::task::ready;
use std::time::Duration;

use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::admission::Place;
use super::dial;
use crate::failure::{Failure, FailureKind};
use crate::flow::{Peer, Segment};
use crate::link::{Stream, datagrams_idled};
use crate::net::{HostPort, poll_datagram};

/// The first datagram is kept, to be sent to the name's next address, if it is no larger than this.
const MOST_KEPT: usize = 1500;

pub struct Flow {
    socket: UdpSocket,
    /// The name's addresses that have not been tried.
    untried: std::vec::IntoIter<SocketAddr>,
}

impl Flow {
    pub async fn dial(address: &HostPort) -> Result<Self, Failure> {
        let attempt = async {
            let mut untried = address.resolve().await?.into_iter();
            Ok(Self { socket: connect(&mut untried).await?, untried })
        };
        dial::within_limit(address, async { attempt.await.map_err(|error| dial::failed(address, &error)) }).await
    }

    pub async fn carry(
        mut self,
        stream: &Stream,
        place: &Place,
        max_datagram: usize,
        idle: Duration,
    ) -> Result<(), Failure> {
        // UDP has no handshake: only a refusal of the first datagram shows that the server has another of the name's addresses.
        let mut first = None;
        loop {
            let mut answered = false;
            let error = tokio::select! {
                error = outward(stream, &self.socket, place, &mut answered) => error,
                ending = inward(stream, &self.socket, place, max_datagram, &mut first) => match ending? {
                    Some(error) => error,
                    None => return Ok(()),
                },
                error = refusal(&self.socket) => error,
                // Going quiet is how a forward's client says goodbye. An SDK expects to be told that it did.
                failure = datagrams_idled(stream, Some(idle)) => {
                    return if stream.peer() == Peer::Ours { Ok(()) } else { Err(failure) };
                }
            };
            let next = if answered { None } else { connect(&mut self.untried).await.ok() };
            self.socket = next.ok_or_else(|| FailureKind::DecodeFailed.because(format!("socket read: {error}")))?;
            if let Some(datagram) = &first {
                // A failure shows again on the next round.
                let _ = self.socket.send(datagram).await;
            }
        }
    }
}

async fn connect(addresses: &mut impl Iterator<Item = SocketAddr>) -> io::Result<UdpSocket> {
    let mut cause = io::Error::other("the name has no address");
    for address in addresses {
        let any = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let attempt = async {
            let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
            socket.connect(address).await.map(|()| socket)
        };
        match attempt.await {
            Ok(socket) => return Ok(socket),
            Err(error) => cause = error,
        }
    }
    Err(cause)
}

/// An ICMP error, which does not make the socket readable.
async fn refusal(socket: &UdpSocket) -> io::Error {
    let take = || socket.take_error()?.ok_or(io::ErrorKind::WouldBlock.into());
    socket.async_io(Interest::ERROR, take).await.unwrap_or_else(|error| error)
}

/// Returns the socket's error.
async fn outward(stream: &Stream, socket: &UdpSocket, place: &Place, answered: &mut bool) -> io::Error {
    loop {
        let received = poll_fn(|cx| {
            // Once the stream has stopped, it is for the other direction to say how.
            if ready!(stream.poll_room(cx)).is_err() { std::task::Poll::Pending } else { poll_datagram(socket, cx) }
        });
        match received.await {
            Ok((datagram, _)) => {
                *answered = true;
                place.touch();
                let _ = stream.send(Segment::of(datagram)).await;
            }
            Err(error) => return error,
        }
    }
}

/// Returns the socket's error, or `None` when the caller has finished.
async fn inward(
    stream: &Stream,
    socket: &UdpSocket,
    place: &Place,
    max_datagram: usize,
    first: &mut Option<Vec<u8>>,
) -> Result<Option<io::Error>, Failure> {
    loop {
        let Segment { data, end, .. } = stream.read().await?;
        if data.len() > max_datagram {
            let reason =
                format!("datagram exceeds MTU: {} bytes, and max_datagram_bytes is {max_datagram}", data.len());
            return Err(FailureKind::DecodeFailed.because(reason));
        }
        place.touch();
        if first.is_none() && data.len() <= MOST_KEPT {
            *first = Some(data.to_vec());
        }
        if !(end && data.is_empty())
            && let Err(error) = socket.send(&data).await
        {
            return Ok(Some(error));
        }
        if end {
            return Ok(None);
        }
    }
}
