//! A request crosses initiator, gateway and terminator.

use crate::support::grpc::{Peer, pb};
use crate::support::{Sidecar, http, noise};

#[test]
fn one_process_serves_a_local_client_and_a_stock_caller() {
    let backend = http::backend(|request| http::ok(request.body));
    let sidecar = Sidecar::start(&format!(
        "
        embedded_gateway: {{enabled: true, listen: '127.0.0.1:0'}}
        service: {{implementation: api, specifier: one}}
        terminator: {{enabled: true, backends: [{{url: 'http://{backend}'}}]}}
        initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: 'sv::api'}}}}
        "
    ));
    let body = noise(1 << 20);
    let request = http::with_body("POST / HTTP/1.1\r\nhost: test", &body);
    assert!(http::ask(sidecar.address("initiator.listen.bind"), request).body == body);

    let mut caller = Peer::join(sidecar.address("embedded_gateway.listen"), "sv::web::one");
    caller.send(&pb::ProxyHttpRequest {
        request_id: "1".into(),
        target_topic: "sv::api".into(),
        method: "POST".into(),
        path: "/".into(),
        body: "hello".into(),
        ..Default::default()
    });
    assert_eq!(caller.next::<pb::ProxyHttpResponse>().body, "hello");
}
