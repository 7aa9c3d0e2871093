//! The WebSockets that the portal answers itself: a page's terminal, and a node's link.

use bytes::Bytes;
use http::{Request, Response, StatusCode, header};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;

use super::denial::Denial;
use super::visit::Visit;
use crate::net::Socket;

/// Returns the answer that switches protocols. `serve` gets the connection once that has been sent.
pub fn accept<F>(visit: &Visit, serve: impl FnOnce(Socket) -> F + Send + 'static) -> Result<Response<Bytes>, Denial>
where
    F: Future<Output = ()> + Send,
{
    let response = create_response_with_body(&Request::from_parts(visit.request.clone(), ()), Bytes::new);
    let (Ok(response), Some(upgrade)) = (response, visit.request.extensions.get::<OnUpgrade>().cloned()) else {
        return Err(Denial::new(StatusCode::UPGRADE_REQUIRED, "this path takes only a WebSocket, over HTTP/1.1"));
    };
    tokio::spawn(async move {
        if let Ok(connection) = upgrade.await {
            serve(Box::new(TokioIo::new(connection))).await;
        }
    });
    Ok(response)
}

/// Hands the connection to the embedded gateway, which treats it as any stranger's: its own TLS comes next.
pub fn link(visit: &Visit) -> Result<Response<Bytes>, Denial> {
    let gateway = visit.shared.gateway.clone();
    if !gateway.may_face_strangers() {
        let reason = "this process has no embedded gateway with enrollment, or with TLS and credentials";
        return Err(Denial::new(StatusCode::NOT_FOUND, reason));
    }
    if visit.request.headers.contains_key(header::ORIGIN) {
        return Err(Denial::forbidden("a web page may not open the gateway's WebSocket: the request has an Origin"));
    }
    let (account, from) = (visit.client.account.clone(), visit.peer.address);
    accept(visit, move |socket| {
        account.close();
        gateway.serve_upgraded(socket, from)
    })
}
