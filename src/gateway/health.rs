//! gRPC's standard health service.

use futures_util::{StreamExt, stream};
use http::Response;
use prost::Message;
use tonic::Status;
use tonic::body::Body;

use crate::wire::grpc;
use crate::wire::server::Messages;

pub const WATCH: &str = "/grpc.health.v1.Health/Watch";
/// The empty name stands for the server as a whole.
const SERVICES: [&str; 2] = ["", "aether.v1.AetherGateway"];
const SERVING: i32 = 1;
const SERVICE_UNKNOWN: i32 = 3;

#[derive(Message)]
struct HealthCheckRequest {
    #[prost(string, tag = "1")]
    service: String,
}

#[derive(Message)]
struct HealthCheckResponse {
    #[prost(int32, tag = "1")]
    status: i32,
}

pub async fn check(messages: Messages) -> Result<Response<Body>, Status> {
    if !names_a_service(messages).await? {
        return Err(Status::not_found("unknown service"));
    }
    Ok(grpc::respond(stream::iter([Ok(HealthCheckResponse { status: SERVING }.encode_to_vec())])))
}

/// Anyone may call it, so it ends when any other call without a session would. Clients then call again.
pub async fn watch(messages: Messages) -> Result<Response<Body>, Status> {
    let deadline = messages.call().deadline;
    let status = if names_a_service(messages).await? { SERVING } else { SERVICE_UNKNOWN };
    let over = async move {
        tokio::time::sleep_until(deadline).await;
        Err(Status::unavailable("a watch lasts only so long; call again"))
    };
    Ok(grpc::respond(stream::iter([Ok(HealthCheckResponse { status }.encode_to_vec())]).chain(stream::once(over))))
}

async fn names_a_service(messages: Messages) -> Result<bool, Status> {
    let request = HealthCheckRequest::decode(messages.only().await?);
    let request = request.map_err(|error| Status::invalid_argument(error.to_string()))?;
    Ok(SERVICES.contains(&request.service.as_str()))
}
