//! gRPC clients: their deadlines are kept, and our failures reach them as statuses.

use bytes::Bytes;
use h2::SendStream;
use h2::client::{ResponseFuture, SendRequest};
use http::{HeaderMap, Request};

use crate::support::chain::{HTTP_PORT, initiator_yaml};
use crate::support::grpc::{Peer, RUNTIME, ScriptedGateway, pb};
use crate::support::stock::headers;
use crate::support::{Folder, PATIENCE, Sidecar, assert_contains};

use pb::proxy_error::Kind;

const YEAR_MS: i64 = 365 * 86_400_000;

fn wait<T>(work: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, work).await }).unwrap()
}

/// An HTTP/2 client of an initiator whose gateway and terminator the test plays.
struct Calls {
    client: SendRequest<Bytes>,
    link: Peer,
    _initiator: Sidecar,
}

struct Call {
    response: ResponseFuture,
    upload: SendStream<Bytes>,
    sent: pb::ProxyHttpRequest,
}

impl Calls {
    fn start(keys: &str) -> Self {
        let gateway = ScriptedGateway::open();
        let initiator = Sidecar::spawn(&Folder::new(), &initiator_yaml(gateway.address, keys), |_| {});
        let link = gateway.admit();
        let initiator = initiator.ready();
        let socket = wait(tokio::net::TcpStream::connect(initiator.address(HTTP_PORT))).unwrap();
        let (client, connection) = wait(h2::client::handshake(socket)).unwrap();
        RUNTIME.spawn(connection);
        Self { client, link, _initiator: initiator }
    }

    fn open(&mut self, content_type: &str, fields: &[(&str, &str)]) -> Call {
        let head = Request::post("http://test/lab.Echo/Call").header("content-type", content_type);
        let head = fields.iter().fold(head, |head, (name, value)| head.header(*name, *value));
        let mut client = wait(self.client.clone().ready()).unwrap();
        let (response, upload) = client.send_request(head.body(()).unwrap(), false).unwrap();
        Call { response, upload, sent: self.link.next() }
    }

    fn call(&mut self, fields: &[(&str, &str)]) -> Call {
        self.open("application/grpc+proto", fields)
    }

    fn send_head(&mut self, call: &Call, fields: &[(&'static str, &'static str)]) {
        let headers = headers(&[&[("content-type", "application/grpc")], fields].concat());
        let request_id = call.sent.request_id.clone();
        let head = pb::ProxyHttpResponse { request_id, status_code: 200, headers, ..Default::default() };
        self.link.send(&pb::ProxyHttpResponse { body_chunked: true, ..head });
    }

    fn fail(&mut self, call: &Call, kind: Kind, message: &str) {
        let error = Some(pb::ProxyError { kind: kind.into(), message: message.into() });
        self.link.send(&pb::ProxyHttpResponse {
            request_id: call.sent.request_id.clone(),
            error,
            ..Default::default()
        });
    }
}

impl Call {
    /// The status and the message, from the trailers or from a head that ends the stream.
    fn status(self) -> (String, String) {
        let (head, mut body) = wait(self.response).unwrap().into_parts();
        assert_eq!((head.status.as_u16(), &head.headers["content-type"]), (200, &"application/grpc".parse().unwrap()));
        let fields: HeaderMap =
            if body.is_end_stream() { head.headers } else { wait(body.trailers()).unwrap().unwrap() };
        ["grpc-status", "grpc-message"].map(|name| fields[name].to_str().unwrap().to_owned()).into()
    }
}

#[test]
fn each_failure_is_a_status_before_the_head_and_after_it() {
    let mut calls = Calls::start("");
    let kinds = [
        (Kind::AclDenied, "7"),
        (Kind::Timeout, "4"),
        (Kind::PayloadTooLarge, "8"),
        (Kind::SidecarUnavailable, "14"),
        (Kind::DialFailed, "14"),
        (Kind::UpstreamReset, "14"),
    ];
    for (kind, code) in kinds {
        for has_head in [false, true] {
            let call = calls.call(&[]);
            if has_head {
                calls.send_head(&call, &[]);
            }
            calls.fail(&call, kind, "no façade");
            let (status, message) = call.status();
            assert_eq!(status, code, "{kind:?}");
            assert_contains(&message, "no fa%C3%A7ade");
        }
    }
    let web = calls.open("application/grpc-web", &[]);
    calls.fail(&web, Kind::AclDenied, "no");
    assert_eq!(wait(web.response).unwrap().status(), 403);
}

#[test]
fn a_status_in_the_head_ends_the_stream_with_it() {
    let mut calls = Calls::start("");
    let call = calls.call(&[]);
    calls.send_head(&call, &[("grpc-status", "5"), ("grpc-message", "missing")]);
    assert_eq!(call.status(), ("5".into(), "missing".into()));
}

#[test]
fn the_deadline_takes_the_place_of_the_timeout_and_covers_the_whole_call() {
    let mut calls = Calls::start("timeout_ms: 100");
    let terms = |call: Call| (call.sent.timeout_ms, call.sent.stream_idle_timeout_ms);
    assert_eq!(terms(calls.call(&[])), (100, YEAR_MS));
    assert_eq!(terms(calls.call(&[("grpc-timeout", "2H")])), (7_200_000, YEAR_MS));
    assert_eq!(terms(calls.call(&[("grpc-timeout", "99999999H")])), (YEAR_MS, YEAR_MS));
    for has_head in [false, true] {
        let call = calls.call(&[("grpc-timeout", "700m")]);
        if has_head {
            calls.send_head(&call, &[]);
        }
        let (status, message) = call.status();
        assert_eq!(status, "4");
        assert_contains(&message, "grpc-timeout");
    }
}

#[test]
fn a_quiet_limit_that_the_file_sets_applies_to_grpc_too() {
    let mut calls = Calls::start("stream_idle_timeout_ms: 300");
    let mut call = calls.call(&[]);
    call.upload.send_data(Bytes::new(), true).unwrap();
    calls.send_head(&call, &[]);
    assert_eq!(call.status().0, "4");
}

#[test]
fn a_message_leaves_at_once_and_again_for_another_instance() {
    let mut calls = Calls::start("");
    let mut call = calls.call(&[]);
    call.upload.send_data("first".into(), false).unwrap();
    assert_eq!(calls.link.next::<pb::ProxyHttpBodyChunk>().data, "first");
    calls.fail(&call, Kind::DialFailed, "cannot connect to 127.0.0.1:1: Connection refused");
    let again: pb::ProxyHttpRequest = calls.link.next();
    let chunk: pb::ProxyHttpBodyChunk = calls.link.next();
    assert_eq!((chunk.request_id, &chunk.data[..], chunk.fin), (again.request_id, &b"first"[..], false));
}
