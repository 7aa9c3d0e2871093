//! What Aether's SDKs send, and how they read the answers.

use bytes::Bytes;
use prost::Message;

use super::grpc::{Payload, Peer, pb};

pub fn request(id: &str, method: &str, path: &str) -> pb::ProxyHttpRequest {
    let (request_id, method, path) = (id.into(), method.into(), path.into());
    pb::ProxyHttpRequest { request_id, target_topic: "sv::api".into(), method, path, ..Default::default() }
}

pub fn headers(pairs: &[(&'static str, &'static str)]) -> Vec<pb::MapEntry> {
    pairs.iter().map(|&(key, value)| pb::MapEntry { key: key.into(), value: value.into() }).collect()
}

/// The values under any spelling of a name.
pub fn values<'a>(entries: &'a [pb::MapEntry], name: &str) -> Vec<&'a str> {
    let named = entries.iter().filter(|entry| entry.key.eq_ignore_ascii_case(name.as_bytes()));
    named.map(|entry| str::from_utf8(&entry.value).unwrap()).collect()
}

pub fn upload(id: &str, seq: u32, data: impl Into<Bytes>, fin: bool) -> pb::ProxyHttpBodyChunk {
    pb::ProxyHttpBodyChunk { request_id: id.into(), is_request: true, seq, data: data.into(), fin, control: None }
}

pub fn open(id: &str, protocol: pb::tunnel_open::Protocol) -> pb::TunnelOpen {
    let (tunnel_id, protocol) = (id.into(), protocol.into());
    pb::TunnelOpen { tunnel_id, target_topic: "sv::api".into(), protocol, ..Default::default() }
}

pub fn data(id: &str, seq: u32, data: impl Into<Bytes>) -> pb::TunnelData {
    pb::TunnelData { tunnel_id: id.into(), seq, data: data.into(), ..Default::default() }
}

pub fn fin(id: &str, seq: u32) -> pb::TunnelData {
    pb::TunnelData { fin: true, ..data(id, seq, "") }
}

/// An open as a gateway delivers it.
pub fn delivered(open: &pb::TunnelOpen) -> pb::TunnelData {
    data(&open.tunnel_id, 0, open.encode_to_vec())
}

impl Peer {
    /// The response with its chunks joined, or the error that came before or among them.
    #[track_caller]
    pub fn call(&mut self, request: &pb::ProxyHttpRequest) -> Result<pb::ProxyHttpResponse, pb::ProxyError> {
        self.send(request).response()
    }

    #[track_caller]
    pub fn response(&mut self) -> Result<pb::ProxyHttpResponse, pb::ProxyError> {
        let mut head: pb::ProxyHttpResponse = self.next();
        head.error.take().map_or(Ok(()), Err)?;
        if head.body_chunked {
            head.body = self.chunks()?.into();
        }
        Ok(head)
    }

    #[track_caller]
    pub fn chunks(&mut self) -> Result<Vec<u8>, pb::ProxyError> {
        let mut body = Vec::new();
        let numbers = [pb::ProxyHttpBodyChunk::DOWN, pb::ProxyHttpResponse::DOWN];
        for seq in 0.. {
            let envelope = self.next_where(|envelope| numbers.contains(&envelope.number)).unwrap();
            if envelope.number == pb::ProxyHttpResponse::DOWN {
                return Err(pb::ProxyHttpResponse::decode(envelope.payload).unwrap().error.unwrap());
            }
            let chunk = pb::ProxyHttpBodyChunk::decode(envelope.payload).unwrap();
            assert_eq!((chunk.seq, chunk.control), (seq, None));
            body.extend(chunk.data);
            if chunk.fin {
                break;
            }
        }
        Ok(body)
    }

    /// The next `length` bytes of a tunnel, which must end with a frame.
    #[track_caller]
    pub fn tunnel_bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        while bytes.len() < length {
            bytes.extend(self.next::<pb::TunnelData>().data);
        }
        bytes
    }
}
