//! The sidecar's side: recognising the gateway, and proving who we are.

mod configured;
mod outer;
mod source;
mod spiffe;
mod tls;

pub use configured::Client;
pub use outer::secure_outer;
pub use tls::{GatewayTls, is_of_another_ca};
