//! A UDP backend: one frame is one datagram.

use std::future::poll_fn;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::task::ready;
use std::time::Duration;

use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::dial_within;
use super::tunnel::Tunnel;
use crate::failure::{Failure, FailureKind};
use crate::flow::{Peer, Segment};
use crate::link::{Stream, datagrams_idled};
use crate::net::{HostPort, poll_datagram};

pub async fn carry(tunnel: &Tunnel, address: &HostPort, max_datagram: usize, idle: Duration) -> Result<(), Failure> {
    let stream = &tunnel.stream;
    let mut places =
        dial_within(address, async { address.resolve().await.map_err(|error| error.to_string()) }).await?.into_iter();
    let mut socket = dial_within(address, connect(&mut places)).await?;
    tunnel.confirm_dial();
    // UDP has no handshake: only a refusal of the first datagram shows that the server has another of the name's addresses.
    let mut first = None;
    loop {
        let mut answered = false;
        let error = tokio::select! {
            error = outward(stream, &socket, &mut answered) => error,
            ending = inward(stream, &socket, max_datagram, &mut first) => match ending? {
                Some(error) => error,
                None => return Ok(()),
            },
            error = refusal(&socket) => error,
            // Going quiet is how a forward's client says goodbye. An SDK expects to be told that it did.
            failure = datagrams_idled(stream, Some(idle)) => return if stream.peer() == Peer::Ours { Ok(()) } else { Err(failure) },
        };
        let next = if answered { None } else { connect(&mut places).await.ok() };
        socket = next.ok_or_else(|| FailureKind::DecodeFailed.because(format!("socket read: {error}")))?;
        if let Some(datagram) = &first {
            // A failure shows again on the next round.
            drop(socket.send(datagram).await);
        }
    }
}

async fn connect(places: &mut impl Iterator<Item = SocketAddr>) -> Result<UdpSocket, String> {
    let mut cause = "the name has no address".to_owned();
    for place in places {
        let any = if place.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let attempt = async {
            let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
            socket.connect(place).await.map(|()| socket)
        };
        match attempt.await {
            Ok(socket) => return Ok(socket),
            Err(error) => cause = error.to_string(),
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
async fn outward(stream: &Stream, socket: &UdpSocket, answered: &mut bool) -> io::Error {
    loop {
        let received = poll_fn(|cx| {
            // Once the stream has stopped, it is for the other direction to say how.
            if ready!(stream.poll_room(cx)).is_err() { std::task::Poll::Pending } else { poll_datagram(socket, cx) }
        });
        match received.await {
            Ok((datagram, _)) => {
                *answered = true;
                drop(stream.send(Segment::of(datagram)).await);
            }
            Err(error) => return error,
        }
    }
}

/// Returns the socket's error, or `None` when the caller has finished.
async fn inward(
    stream: &Stream,
    socket: &UdpSocket,
    max_datagram: usize,
    first: &mut Option<bytes::Bytes>,
) -> Result<Option<io::Error>, Failure> {
    loop {
        let Segment { data, end, .. } = stream.read().await?;
        if data.len() > max_datagram {
            let reason =
                format!("datagram exceeds MTU: {} bytes, and max_datagram_bytes is {max_datagram}", data.len());
            return Err(FailureKind::DecodeFailed.because(reason));
        }
        first.get_or_insert_with(|| data.clone());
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
