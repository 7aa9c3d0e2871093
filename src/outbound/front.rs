//! What a surface puts in front of a connection.

use std::sync::Arc;

use http::Response;
use http::request::Parts;
use tokio_util::sync::CancellationToken;

use super::body::RequestBody;
use super::client::Client;
use super::reply::Reply;
use super::shared::Outbound;

/// It answers the requests of one connection.
pub trait Front: Send + Sync + 'static {
    /// The most that a request's line and headers may take.
    const MAX_HEAD_BYTES: usize;

    fn outbound(&self) -> &Arc<Outbound>;

    /// Once it is cancelled, the connection closes after the responses that it owes.
    fn closing(&self) -> &CancellationToken;

    fn answer(
        self: Arc<Self>,
        client: Client,
        request: Parts,
        body: RequestBody,
    ) -> impl Future<Output = Response<Reply>> + Send;
}
