//! A WebSocket backend, for SDK callers that frame its messages themselves.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use http::{HeaderMap, HeaderName, HeaderValue, Request, header};
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::{ProtocolError, SubProtocolError};
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_util::io::InspectReader;

use super::dial::{self, Server};
use super::message_sizes::MessageSizes;
use super::records::{self, MAX_RECORD, Records};
use super::tab::{Item, Tab, cost_of};
use crate::config::HeaderMode;
use crate::failure::{DialFault, Failure, FailureKind};
use crate::flow::{STOCK_CHUNK, Segment};
use crate::limits::{MAX_HEADERS, lock};
use crate::link::{Stream, splice};
use crate::net;
use crate::policy::headers::{admits, end_to_end};
use crate::wire::headers;
use crate::wire::pb::{self, MapEntry};

const BINARY: u8 = 0x00;
const TEXT: u8 = 0x01;
const SUBPROTOCOL: u8 = 0xff;
const GOODBYE_TIME: Duration = Duration::from_secs(1);
/// tungstenite's state and its first read buffer.
const BASE_COST: usize = 8 << 10;

type WebSocket = WebSocketStream<net::Socket>;

#[derive(Clone, Copy)]
struct Framing {
    /// Each record starts with its message's kind.
    tagged: bool,
    /// The kind of untagged records.
    text: bool,
}

/// A WebSocket to a backend, with its handshake done.
pub struct Socket {
    socket: WebSocket,
    framing: Framing,
    /// The record that tells the caller which subprotocol was chosen, if it offered any.
    greeting: Option<Bytes>,
    sizes: Arc<Mutex<MessageSizes>>,
    tab: Arc<Tab>,
    _held: Item,
}

impl Socket {
    pub async fn dial(server: Server<'_>, open: &pb::TunnelOpen, tab: &Arc<Tab>) -> Result<Self, Failure> {
        let setting = |key: &str| open.metadata.get(key).map_or("", |value| value.trim());
        let framing = Framing {
            tagged: setting("ws_framing").eq_ignore_ascii_case("tagged"),
            text: setting("ws_message_kind").eq_ignore_ascii_case("text"),
        };
        let offered = setting("subprotocols").split(',').map(str::trim).filter(|name| !name.is_empty());
        let offered = offered.collect::<Vec<_>>().join(", ");
        let mut headers = caller_headers(setting("headers"))?;
        if let Some(caller) = open.stamp.as_ref().and_then(|stamp| HeaderValue::from_str(&stamp.caller).ok()) {
            headers.insert("x-aether-caller-topic", caller);
        }
        let held = tab.item(BASE_COST + server.socket_cost());
        let mut handshake = tab.item(0);
        let sent = 2 * (cost_of(&headers) + offered.len());
        let sizes = Arc::default();
        let mut connecting =
            pin!(dial::within_limit(&server.url.endpoint, connect(server, &headers, &offered, &sizes)));
        let connected = poll_fn(|cx| {
            let result = connecting.as_mut().poll(cx);
            handshake.try_set(sent + lock(&sizes).largest())?;
            result
        });
        let (socket, chosen) = connected.await?;
        let greeting = (!offered.is_empty()).then(|| records::encode(Some(SUBPROTOCOL), &chosen));
        Ok(Self { socket, framing, greeting, sizes: sizes.clone(), tab: tab.clone(), _held: held })
    }

    pub async fn carry(self, stream: &Stream, idle: Duration) -> Result<(), Failure> {
        let (mut sink, source) = self.socket.split();
        let mut source = Source { messages: source, sizes: self.sizes, held: self.tab.item(0) };
        let outward = outward(stream, &mut source, self.greeting, self.framing);
        let outcome = splice(stream, outward, inward(stream, &mut sink, self.framing, &self.tab), Some(idle)).await;
        if let Err(failure) = &outcome {
            let code = match failure.kind {
                FailureKind::Timeout | FailureKind::TooLarge => CloseCode::Normal,
                FailureKind::UpstreamReset | FailureKind::Cancelled => CloseCode::Away,
                _ => CloseCode::Error,
            };
            // A close frame has room for 123 bytes of text.
            let reason = failure.reason[..failure.reason.floor_char_boundary(123)].into();
            let _ = timeout(GOODBYE_TIME, sink.send(Message::Close(Some(CloseFrame { code, reason })))).await;
        }
        outcome
    }
}

/// The backend's messages, and the charge for reading them.
struct Source {
    messages: SplitStream<WebSocket>,
    sizes: Arc<Mutex<MessageSizes>>,
    held: Item,
}

impl Source {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Message>, Failure>> {
        let next = self.messages.poll_next_unpin(cx);
        self.held.try_set(lock(&self.sizes).largest())?;
        let message = ready!(next).transpose();
        Poll::Ready(message.map_err(|error| FailureKind::UpstreamReset.because(format!("ws read: {error}"))))
    }
}

/// Reads `Name=value;Name=value`, and leaves out what a caller may not set.
fn caller_headers(text: &str) -> Result<HeaderMap, Failure> {
    let entry =
        |(name, value): (&str, &str)| MapEntry { key: name.trim().to_owned().into(), value: value.to_owned().into() };
    let entries: Vec<_> =
        text.split(';').filter_map(|pair| pair.split_once('=')).take(MAX_HEADERS + 1).map(entry).collect();
    let all = headers::from_map(&entries)?;
    let of_the_handshake = |name: &HeaderName| {
        name.as_str().starts_with("sec-websocket-") || matches!(*name, header::HOST | header::CONTENT_LENGTH)
    };
    let allowed = end_to_end(&all).filter(|(name, _)| admits(name, HeaderMode::Strict) && !of_the_handshake(name));
    Ok(allowed.map(|(name, value)| (name.clone(), value.clone())).collect())
}

/// Returns the socket and the subprotocol that the backend chose, which may be none.
async fn connect(
    server: Server<'_>,
    headers: &HeaderMap,
    mut offered: &str,
    sizes: &Arc<Mutex<MessageSizes>>,
) -> Result<(WebSocket, Vec<u8>), Failure> {
    let url = server.url;
    let failed = |cause| Failure::dial(&url.endpoint, DialFault::Other, format!("WebSocket handshake: {cause}"));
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
            request = request.header(header::SEC_WEBSOCKET_PROTOCOL, offered);
        }
        let request = request.body(()).map_err(|error| failed(error.to_string()))?;
        // One byte of a record may be its tag.
        let most = Some(MAX_RECORD - 1);
        let config = WebSocketConfig::default()
            .read_buffer_size(4 << 10)
            .write_buffer_size(0)
            .max_message_size(most)
            .max_frame_size(most);
        *lock(sizes) = MessageSizes::default();
        let sizes = sizes.clone();
        let socket: net::Socket =
            Box::new(InspectReader::new(server.dial().await?.socket, move |data| lock(&sizes).note(data)));
        match tokio_tungstenite::client_async_with_config(request, socket, Some(config)).await {
            Ok((socket, response)) => {
                let chosen = response.headers().get(header::SEC_WEBSOCKET_PROTOCOL);
                return Ok((socket, chosen.map(|name| name.as_bytes().to_vec()).unwrap_or_default()));
            }
            // RFC 6455 lets a server choose none, but tungstenite takes that for a failure. Asking for none gets the same.
            Err(Error::Protocol(ProtocolError::SecWebSocketSubProtocolError(SubProtocolError::NoSubProtocol)))
                if !offered.is_empty() =>
            {
                offered = "";
            }
            Err(error) => return Err(failed(error.to_string())),
        }
    }
}

static AUTHORIZATION: HeaderName = header::AUTHORIZATION;

/// A failure to send is the stream's, which `splice` watches.
async fn outward(
    stream: &Stream,
    source: &mut Source,
    greeting: Option<Bytes>,
    framing: Framing,
) -> Result<(), Failure> {
    if let Some(greeting) = greeting {
        let _ = stream.send(Segment::of(greeting)).await;
    }
    loop {
        let next = poll_fn(|cx| {
            let _ = ready!(stream.poll_room(cx));
            source.poll_next(cx)
        });
        let (kind, payload) = match next.await? {
            Some(Message::Binary(data)) => (BINARY, data),
            Some(Message::Text(text)) => (TEXT, text.into()),
            Some(Message::Close(_)) | None => break,
            Some(_) => continue,
        };
        let tag = framing.tagged.then_some(kind);
        // A large message goes out in frames anyway, so it is never copied whole.
        let prefix = records::prefix(tag, payload.len());
        let (start, rest) = payload.split_at(payload.len().min(STOCK_CHUNK - prefix.len()));
        for piece in std::iter::once([&prefix, start].concat()).chain(rest.chunks(STOCK_CHUNK).map(Vec::from)) {
            let _ = stream.send(Segment::of(piece.into())).await;
        }
    }
    let _ = stream.send(Segment::last(Bytes::new())).await;
    // One more read sends the reply to the backend's close.
    let _ = timeout(GOODBYE_TIME, poll_fn(|cx| source.poll_next(cx))).await;
    Ok(())
}

async fn inward(
    stream: &Stream,
    sink: &mut SplitSink<WebSocket, Message>,
    framing: Framing,
    tab: &Arc<Tab>,
) -> Result<(), Failure> {
    let mut records = Records::default();
    let mut pending = tab.item(0);
    // tungstenite copies each message into a buffer that never shrinks.
    let mut write_buffer = tab.item(0);
    loop {
        let Segment { data, end, .. } = stream.read().await?;
        pending.try_set(records.pending() + data.len())?;
        records.push(&data);
        drop(data);
        while let Some(record) = records.pop()? {
            write_buffer.try_set(write_buffer.bytes().max(record.len()))?;
            let sent = sink.send(message(record, framing)?).await;
            sent.map_err(|error| FailureKind::UpstreamReset.because(format!("ws write: {error}")))?;
        }
        pending.set(records.pending());
        if end {
            if records.pending() > 0 {
                return Err(FailureKind::DecodeFailed.because("the tunnel ended in the middle of a WebSocket message"));
            }
            // The backend may have closed first.
            let _ = sink.send(Message::Close(Some(CloseFrame { code: CloseCode::Normal, reason: "".into() }))).await;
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
