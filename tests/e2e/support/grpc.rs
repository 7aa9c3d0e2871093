//! Aether's gRPC stream, scripted message by message from either end. It shares only the schema with the product.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{LazyLock, mpsc};
use std::time::Instant;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::{RecvStream, SendStream};
use prost::Message;
use prost::encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

pub use self::generated::aether::v1 as pb;
use super::PATIENCE;

#[allow(clippy::enum_variant_names, dead_code)]
pub mod generated {
    pub mod aether {
        pub mod v1 {
            include!(concat!(env!("OUT_DIR"), "/aether.v1.rs"));
        }
    }
    pub mod proxy_sidecar {
        pub mod v1 {
            include!(concat!(env!("OUT_DIR"), "/proxy_sidecar.v1.rs"));
        }
    }
}

/// For whatever a test needs an async library for.
pub static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap());

const WINDOW: u32 = 64 << 20;

/// A message, and its numbers in the envelopes that go up to a gateway and down from it.
pub trait Payload: Message + Default {
    const UP: u32;
    const DOWN: u32;
}

macro_rules! payloads {
    ($($name:ident $up:literal $down:literal,)*) => {
        $(impl Payload for pb::$name {
            const UP: u32 = $up;
            const DOWN: u32 = $down;
        })*
    };
}

payloads! {
    InitConnection 1 0,
    ConnectionAck 0 7,
    SendMessage 2 0,
    IncomingMessage 0 1,
    Signal 0 3,
    ErrorResponse 0 4,
    ProxyHttpRequest 20 28,
    ProxyHttpResponse 25 23,
    ProxyHttpBodyChunk 21 24,
    TunnelOpen 22 0,
    TunnelData 23 27,
    TunnelAck 26 25,
    TunnelClose 24 26,
}

#[derive(Debug, Clone)]
pub struct Envelope {
    pub number: u32,
    pub payload: Bytes,
}

/// One end of a stream. Dropping it closes the connection.
pub struct Peer {
    is_gateway: bool,
    outgoing: SendStream<Bytes>,
    incoming: mpsc::Receiver<Result<Envelope, Status>>,
    /// What came while we waited for something else.
    passed_over: VecDeque<Envelope>,
    _connection: AbortOnDropHandle<()>,
}

impl Peer {
    /// Joins a gateway as the service `sv::implementation::specifier`.
    #[track_caller]
    pub fn join(gateway: SocketAddr, topic: &str) -> Self {
        let mut peer = Self::dial(gateway);
        peer.send(&init(topic)).next::<pb::ConnectionAck>();
        peer
    }

    pub fn dial(gateway: SocketAddr) -> Self {
        Self::over(async { TcpStream::connect(gateway).await.inspect(|socket| socket.set_nodelay(true).unwrap()) })
    }

    /// Opens the stream as a client, on any kind of socket.
    pub fn over<S>(connect: impl Future<Output = std::io::Result<S>>) -> Self
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        Self::calling("/aether.v1.AetherGateway/Connect", connect)
    }

    pub fn calling<S>(method: &str, connect: impl Future<Output = std::io::Result<S>>) -> Self
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        RUNTIME.block_on(async {
            let mut builder = h2::client::Builder::new();
            builder.initial_window_size(WINDOW).initial_connection_window_size(WINDOW);
            let (mut sender, connection) = builder.handshake(connect.await.unwrap()).await.unwrap();
            let call = http::Request::post(format!("http://gateway{method}"));
            let call = call.header("content-type", "application/grpc").header("te", "trailers").body(()).unwrap();
            let (response, outgoing) = sender.send_request(call, false).unwrap();
            let (deliver, incoming) = mpsc::channel();
            tokio::spawn(async move {
                let ending = match response.await.map(http::Response::into_parts) {
                    Ok((head, body)) => Status::from_header_map(&head.headers).unwrap_or(read(body, &deliver).await),
                    Err(error) => Status::unavailable(error.to_string()),
                };
                drop(deliver.send(Err(ending)));
            });
            let _connection = AbortOnDropHandle::new(tokio::spawn(async move { drop(connection.await) }));
            Self { is_gateway: false, outgoing, incoming, passed_over: VecDeque::new(), _connection }
        })
    }

    pub fn send<M: Payload>(&mut self, message: &M) -> &mut Self {
        let number = if self.is_gateway { M::DOWN } else { M::UP };
        self.send_envelope(&Envelope { number, payload: message.encode_to_vec().into() })
    }

    /// What is sent on a closed stream is lost, as it would be on a network.
    pub fn send_envelope(&mut self, envelope: &Envelope) -> &mut Self {
        let mut message = Vec::new();
        encode_key(envelope.number, WireType::LengthDelimited, &mut message);
        encode_varint(envelope.payload.len() as u64, &mut message);
        message.put_slice(&envelope.payload);
        let framed = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
        drop(self.outgoing.send_data(framed.into(), false));
        self
    }

    /// The next message of one type. Others are kept for later.
    #[track_caller]
    pub fn next<M: Payload>(&mut self) -> M {
        let number = if self.is_gateway { M::UP } else { M::DOWN };
        M::decode(self.next_where(|envelope| envelope.number == number).unwrap().payload).unwrap()
    }

    /// An error is the status with which the stream ended.
    #[track_caller]
    pub fn next_where(&mut self, wanted: impl Fn(&Envelope) -> bool) -> Result<Envelope, Status> {
        if let Some(index) = self.passed_over.iter().position(&wanted) {
            return Ok(self.passed_over.remove(index).unwrap());
        }
        let deadline = Instant::now() + PATIENCE;
        loop {
            let Ok(arrival) = self.incoming.recv_timeout(deadline.saturating_duration_since(Instant::now())) else {
                let numbers: Vec<_> = self.passed_over.iter().map(|envelope| envelope.number).collect();
                panic!("gave up waiting for a message; these payloads came instead: {numbers:?}");
            };
            match arrival? {
                envelope if wanted(&envelope) => return Ok(envelope),
                envelope => self.passed_over.push_back(envelope),
            }
        }
    }

    /// Takes all that will arrive, so that another thread can read it.
    pub fn take_incoming(&mut self) -> impl Iterator<Item = Envelope> + use<> {
        std::mem::replace(&mut self.incoming, mpsc::channel().1).into_iter().map_while(Result::ok)
    }

    #[track_caller]
    pub fn ending(&mut self) -> Status {
        self.next_where(|_| false).unwrap_err()
    }
}

/// The first message of the service `sv::implementation::specifier`.
pub fn init(topic: &str) -> pb::InitConnection {
    let (implementation, specifier) = topic.strip_prefix("sv::").and_then(|rest| rest.split_once("::")).unwrap();
    let (implementation, specifier) = (implementation.into(), specifier.into());
    let identity = pb::ServiceIdentity { implementation, specifier, no_pool_consumer: true };
    pb::InitConnection { client_type: Some(pb::init_connection::ClientType::Service(identity)), ..Default::default() }
}

/// Hands over each message, and returns how the stream ended.
async fn read(mut body: RecvStream, deliver: &mpsc::Sender<Result<Envelope, Status>>) -> Status {
    let mut buffer = BytesMut::new();
    while let Some(Ok(data)) = body.data().await {
        drop(body.flow_control().release_capacity(data.len()));
        buffer.put(data);
        while let Some(end) = buffer.get(1..5).map(|mut length| 5 + length.get_u32() as usize)
            && buffer.len() >= end
        {
            let mut payload = buffer.split_to(end).freeze().split_off(5);
            let (number, _) = decode_key(&mut payload).unwrap();
            assert_eq!(decode_varint(&mut payload).unwrap(), payload.len() as u64, "one payload fills an envelope");
            drop(deliver.send(Ok(Envelope { number, payload })));
        }
    }
    let trailers = body.trailers().await.ok().flatten();
    trailers.as_ref().and_then(Status::from_header_map).unwrap_or(Status::unavailable("the stream was cut"))
}

/// A gateway whose every word the test writes.
pub struct ScriptedGateway {
    pub address: SocketAddr,
    listener: TcpListener,
}

impl ScriptedGateway {
    pub fn open() -> Self {
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        Self { address: listener.local_addr().unwrap(), listener }
    }

    /// The next client, which has been told nothing yet.
    #[track_caller]
    pub fn accept(&self) -> Peer {
        self.try_accept().expect("no client came")
    }

    /// `None` if nobody comes, or a client leaves before its call has begun.
    pub fn try_accept(&self) -> Option<Peer> {
        let accept = async {
            let (socket, _) = self.listener.accept().await.ok()?;
            socket.set_nodelay(true).ok()?;
            let mut builder = h2::server::Builder::new();
            builder.initial_window_size(WINDOW).initial_connection_window_size(WINDOW);
            let mut connection = builder.handshake(socket).await.ok()?;
            let (call, mut respond) = connection.accept().await?.ok()?;
            let head = http::Response::builder().header("content-type", "application/grpc").body(()).unwrap();
            let outgoing = respond.send_response(head, false).ok()?;
            let (deliver, incoming) = mpsc::channel();
            tokio::spawn(async move { drop(deliver.send(Err(read(call.into_body(), &deliver).await))) });
            let driver = tokio::spawn(async move { while let Some(Ok(_)) = connection.accept().await {} });
            let _connection = AbortOnDropHandle::new(driver);
            Some(Peer { is_gateway: true, outgoing, incoming, passed_over: VecDeque::new(), _connection })
        };
        RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, accept).await }).ok()?
    }

    /// The next client, acknowledged as Aether's gateway would, with no promises.
    #[track_caller]
    pub fn admit(&self) -> Peer {
        let mut client = self.accept();
        client.next::<pb::InitConnection>();
        client.send(&pb::ConnectionAck { session_id: "session".into(), ..Default::default() });
        client
    }
}
