//! A WebSocket backend, for SDK callers that frame its messages themselves.

use std::future::poll_fn;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use http::{HeaderMap, HeaderName, HeaderValue, Request, header};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::{ProtocolError, SubProtocolError};
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use super::records::{self, MAX_RECORD, Records};
use super::tunnel::Tunnel;
use super::{connection, dial_within};
use crate::config::{HeaderMode, HttpUrl};
use crate::failure::{Failure, FailureKind};
use crate::flow::Segment;
use crate::link::{Stream, splice};
use crate::net::Socket;
use crate::policy::headers::{admits, end_to_end};
use crate::wire::headers;
use crate::wire::pb::MapEntry;

const BINARY: u8 = 0x00;
const TEXT: u8 = 0x01;
const SUBPROTOCOL: u8 = 0xff;
const GOODBYE_TIME: Duration = Duration::from_secs(1);

type WebSocket = WebSocketStream<Socket>;

#[derive(Clone, Copy)]
struct Framing {
    /// Each record starts with its message's kind.
    tagged: bool,
    /// The kind of untagged records.
    text: bool,
}

pub async fn carry(tunnel: &Tunnel, url: &HttpUrl, idle: Duration) -> Result<(), Failure> {
    let setting = |key: &str| tunnel.open.metadata.get(key).map_or("", |value| value.trim());
    let tagged = setting("ws_framing").eq_ignore_ascii_case("tagged");
    let framing = Framing { tagged, text: setting("ws_message_kind").eq_ignore_ascii_case("text") };
    let offered: Vec<&str> =
        setting("subprotocols").split(',').map(str::trim).filter(|name| !name.is_empty()).collect();
    let mut headers = caller_headers(setting("headers"))?;
    if let Some(caller) = tunnel.open.stamp.as_ref().and_then(|stamp| HeaderValue::from_str(&stamp.caller).ok()) {
        headers.insert("x-aether-caller-topic", caller);
    }
    let (socket, chosen) = Box::pin(dial_within(&url.endpoint, connect(url, &headers, &offered))).await?;
    tunnel.confirm_dial();
    let greeting = (!offered.is_empty()).then(|| records::encode(Some(SUBPROTOCOL), &chosen));
    let (stream, (mut sink, source)) = (&tunnel.stream, socket.split());
    let outcome =
        splice(stream, outward(stream, source, greeting, framing), inward(tunnel, &mut sink, framing), Some(idle))
            .await;
    if let Err(failure) = &outcome {
        let code = match failure.kind {
            FailureKind::Timeout | FailureKind::TooLarge => CloseCode::Normal,
            FailureKind::UpstreamReset | FailureKind::Cancelled => CloseCode::Away,
            _ => CloseCode::Error,
        };
        // A close frame has room for 123 bytes of text.
        let reason = failure.reason[..failure.reason.floor_char_boundary(123)].into();
        drop(tokio::time::timeout(GOODBYE_TIME, sink.send(Message::Close(Some(CloseFrame { code, reason })))).await);
    }
    outcome
}

/// Reads `Name=value;Name=value`, and leaves out what a caller may not set.
fn caller_headers(text: &str) -> Result<HeaderMap, Failure> {
    let entry =
        |(name, value): (&str, &str)| MapEntry { key: name.trim().to_owned().into(), value: value.to_owned().into() };
    let entries: Vec<_> = text.split(';').filter_map(|pair| pair.split_once('=')).map(entry).collect();
    let all = headers::from_map(&entries)?;
    let of_the_handshake = |name: &HeaderName| {
        name.as_str().starts_with("sec-websocket-") || matches!(*name, header::HOST | header::CONTENT_LENGTH)
    };
    let allowed = end_to_end(&all).filter(|(name, _)| admits(name, HeaderMode::Strict) && !of_the_handshake(name));
    Ok(allowed.map(|(name, value)| (name.clone(), value.clone())).collect())
}

/// Returns the socket and the subprotocol that the backend chose, which may be none.
async fn connect(url: &HttpUrl, headers: &HeaderMap, mut offered: &[&str]) -> Result<(WebSocket, Vec<u8>), String> {
    loop {
        let mut request = Request::get(format!("ws://backend{}", if url.path.is_empty() { "/" } else { &url.path }))
            .header(header::HOST, &url.host)
            .header(header::CONNECTION, "Upgrade")
            .header(header::UPGRADE, "websocket")
            .header(header::SEC_WEBSOCKET_VERSION, "13")
            .header(header::SEC_WEBSOCKET_KEY, generate_key());
        for (name, value) in headers.iter().chain(url.basic_auth.iter().map(|value| (&AUTHORIZATION, value))) {
            request = request.header(name, value);
        }
        if !offered.is_empty() {
            request = request.header(header::SEC_WEBSOCKET_PROTOCOL, offered.join(", "));
        }
        let request = request.body(()).map_err(|error| error.to_string())?;
        // One byte of a record may be its tag.
        let most = Some(MAX_RECORD - 1);
        let config = WebSocketConfig::default()
            .read_buffer_size(4 << 10)
            .write_buffer_size(0)
            .max_message_size(most)
            .max_frame_size(most);
        match tokio_tungstenite::client_async_with_config(request, connection::dial(url).await?.0, Some(config)).await {
            Ok((socket, response)) => {
                let chosen = response.headers().get(header::SEC_WEBSOCKET_PROTOCOL);
                return Ok((socket, chosen.map(|name| name.as_bytes().to_vec()).unwrap_or_default()));
            }
            // RFC 6455 lets a server choose none, but tungstenite takes that for a failure. Asking for none gets the same.
            Err(Error::Protocol(ProtocolError::SecWebSocketSubProtocolError(SubProtocolError::NoSubProtocol)))
                if !offered.is_empty() =>
            {
                offered = &[];
            }
            Err(error) => return Err(format!("WebSocket handshake: {error}")),
        }
    }
}

static AUTHORIZATION: HeaderName = header::AUTHORIZATION;

async fn outward(
    stream: &Stream,
    mut source: SplitStream<WebSocket>,
    greeting: Option<Bytes>,
    framing: Framing,
) -> Result<(), Failure> {
    let mut record = greeting;
    loop {
        // Its failure is the stream's, which `splice` watches.
        if let Some(record) = record.take() {
            drop(stream.send(Segment::of(record)).await);
        }
        let next = poll_fn(|cx| -> Poll<_> {
            drop(ready!(stream.poll_room(cx)));
            source.poll_next_unpin(cx)
        });
        let tag = |kind| framing.tagged.then_some(kind);
        match next.await {
            Some(Ok(Message::Binary(data))) => record = Some(records::encode(tag(BINARY), &data)),
            Some(Ok(Message::Text(text))) => record = Some(records::encode(tag(TEXT), text.as_bytes())),
            Some(Ok(Message::Close(_))) | None => break,
            Some(Ok(_)) => {}
            Some(Err(error)) => return Err(FailureKind::UpstreamReset.because(format!("ws read: {error}"))),
        }
    }
    drop(stream.send(Segment::last(Bytes::new())).await);
    // One more read sends the reply to the backend's close.
    drop(tokio::time::timeout(GOODBYE_TIME, source.next()).await);
    Ok(())
}

async fn inward(tunnel: &Tunnel, sink: &mut SplitSink<WebSocket, Message>, framing: Framing) -> Result<(), Failure> {
    let budget = &tunnel.terminator.context.link.budget;
    let (mut records, mut held) = (Records::default(), budget.charge(0));
    loop {
        let segment = tunnel.stream.read().await?;
        records.push(&segment.data);
        held.set(records.pending());
        while let Some(record) = records.pop()? {
            let sent = sink.send(message(record, framing)?).await;
            sent.map_err(|error| FailureKind::UpstreamReset.because(format!("ws write: {error}")))?;
        }
        held.set(records.pending());
        if records.pending() > budget.share().max(crate::flow::STOCK_CHUNK) && budget.is_tight() {
            return Err(
                FailureKind::Unavailable.because("no room for so large a WebSocket message (limits.buffer_bytes)")
            );
        }
        if segment.end {
            if records.pending() > 0 {
                return Err(FailureKind::DecodeFailed.because("the tunnel ended in the middle of a WebSocket message"));
            }
            // The backend may have closed first.
            drop(sink.send(Message::Close(Some(CloseFrame { code: CloseCode::Normal, reason: "".into() }))).await);
            return Ok(());
        }
    }
}

fn message(record: Bytes, framing: Framing) -> Result<Message, Failure> {
    let (is_text, payload) = match record.first() {
        _ if !framing.tagged => (framing.text, record),
        Some(&tag @ (BINARY | TEXT)) => (tag == TEXT, record.slice(1..)),
        _ => return Err(FailureKind::DecodeFailed.because("a tagged WebSocket record must start with 0x00 or 0x01")),
    };
    if !is_text {
        return Ok(Message::Binary(payload));
    }
    payload
        .try_into()
        .map(Message::Text)
        .map_err(|_| FailureKind::DecodeFailed.because("a WebSocket text message is not UTF-8"))
}
