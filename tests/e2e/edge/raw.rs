//! A client that sends any bytes, and reads only when the test says so.

use std::net::SocketAddr;

use bytes::{Buf, Bytes, BytesMut};
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use http::HeaderMap;
use prost::Message;
use prost::encoding::{decode_key, decode_varint};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use crate::support::PATIENCE;
use crate::support::grpc::{Envelope, Payload, RUNTIME, init, pb};

pub const CONNECT: &str = "/aether.v1.AetherGateway/Connect";

pub struct Connection {
    sender: SendRequest<Bytes>,
    driver: AbortOnDropHandle<()>,
}

pub struct Call {
    outgoing: SendStream<Bytes>,
    response: Option<ResponseFuture>,
    body: Option<RecvStream>,
    unread: BytesMut,
    /// The headers, and then the trailers too.
    pub metadata: HeaderMap,
}

#[track_caller]
fn patiently<T>(work: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, work).await }).expect("gave up waiting")
}

pub fn with_prefix(message: &[u8]) -> Vec<u8> {
    [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat()
}

impl Connection {
    pub fn open(address: SocketAddr) -> Self {
        Self::over(async { TcpStream::connect(address).await.inspect(|socket| socket.set_nodelay(true).unwrap()) })
    }

    /// Each call's window is HTTP/2's 64 KiB.
    pub fn over<S>(connect: impl Future<Output = std::io::Result<S>>) -> Self
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        patiently(async {
            let mut builder = h2::client::Builder::new();
            builder.initial_connection_window_size(1 << 30);
            let (sender, connection) = builder.handshake(connect.await.unwrap()).await.unwrap();
            Self { sender, driver: AbortOnDropHandle::new(tokio::spawn(async move { drop(connection.await) })) }
        })
    }

    pub fn is_closed(&self) -> bool {
        self.driver.is_finished()
    }

    pub fn call(&self, path: &str) -> Call {
        let request = http::Request::post(format!("http://gateway{path}")).header("content-type", "application/grpc");
        let mut sender = patiently(self.sender.clone().ready()).unwrap();
        let (response, outgoing) = sender.send_request(request.body(()).unwrap(), false).unwrap();
        Call { outgoing, response: Some(response), body: None, unread: BytesMut::new(), metadata: HeaderMap::new() }
    }

    #[track_caller]
    pub fn join(&self, topic: &str) -> Call {
        let mut call = self.call(CONNECT);
        call.send(&init(topic)).next::<pb::ConnectionAck>();
        call
    }
}

impl Call {
    /// It does not wait for room, and what is sent on a closed stream is lost.
    pub fn write(&mut self, bytes: impl Into<Bytes>) -> &mut Self {
        let _ = self.outgoing.send_data(bytes.into(), false);
        self
    }

    pub fn finish(&mut self) -> &mut Self {
        let _ = self.outgoing.send_data(Bytes::new(), true);
        self
    }

    pub fn send<M: Payload>(&mut self, message: &M) -> &mut Self {
        let mut envelope = Vec::new();
        prost::encoding::message::encode(M::UP, message, &mut envelope);
        self.write(with_prefix(&envelope))
    }

    /// The next message, or how the call ended.
    #[track_caller]
    pub fn read(&mut self) -> Result<Bytes, Status> {
        patiently(async {
            let failed = |error: h2::Error| match error.reason() {
                // As gRPC's libraries read it.
                Some(h2::Reason::ENHANCE_YOUR_CALM) => Status::resource_exhausted("reset"),
                _ => Status::unavailable(error.to_string()),
            };
            if let Some(response) = self.response.take() {
                let (head, body) = response.await.map_err(failed)?.into_parts();
                self.metadata = head.headers;
                self.body = Some(body);
            }
            let body = self.body.as_mut().unwrap();
            loop {
                let end = self.unread.get(1..5).map(|mut length| 5 + length.get_u32() as usize);
                if let Some(end) = end.filter(|end| self.unread.len() >= *end) {
                    return Ok(self.unread.split_to(end).split_off(5).freeze());
                }
                let Some(data) = body.data().await.transpose().map_err(failed)? else { break };
                let _ = body.flow_control().release_capacity(data.len());
                self.unread.extend_from_slice(&data);
            }
            self.metadata.extend(body.trailers().await.map_err(failed)?.unwrap_or_default());
            Err(Status::from_header_map(&self.metadata).unwrap())
        })
    }

    #[track_caller]
    pub fn envelope(&mut self) -> Envelope {
        let mut payload = self.read().unwrap();
        let (number, _) = decode_key(&mut payload).unwrap();
        decode_varint(&mut payload).unwrap();
        Envelope { number, payload }
    }

    /// The next message of one type. Others are lost.
    #[track_caller]
    pub fn next<M: Payload>(&mut self) -> M {
        loop {
            let envelope = self.envelope();
            if envelope.number == M::DOWN {
                return Message::decode(envelope.payload).unwrap();
            }
        }
    }

    #[track_caller]
    pub fn ending(&mut self) -> Status {
        loop {
            if let Err(status) = self.read() {
                return status;
            }
        }
    }
}

/// All of a message of `length` bytes but its last.
pub fn unfinished(length: usize) -> Bytes {
    let mut bytes = with_prefix(&vec![0; length]);
    bytes.pop();
    bytes.into()
}
