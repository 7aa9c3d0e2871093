//! The initiator, and its forwarded TCP ports.

use std::sync::Arc;

use tokio::net::TcpStream;

use crate::config::Forward;
use crate::context::Context;
use crate::failure::Failure;
use crate::link::pump;
use crate::net::Resettable;
use crate::observe::Surface;
use crate::outbound::{Far, Outbound, Tunnel};

pub struct Initiator {
    pub outbound: Arc<Outbound>,
}

impl Initiator {
    pub fn new(context: Context) -> Arc<Self> {
        Arc::new(Self { outbound: Outbound::new(Surface::Initiator, context) })
    }

    /// Opens a tunnel for a client that has no HTTP connection here.
    pub async fn open_tunnel(&self, mut far: Far<'_>) -> Result<Tunnel, Failure> {
        if let Some(settings) = &self.outbound.context.config.load().initiator {
            far.timeout = settings.timeout;
        }
        self.outbound.open_tunnel(&self.outbound.admission.account(0), far, None).await
    }

    /// Serves one client of a forwarded TCP port. Any failure reaches it as a reset.
    pub async fn serve_forward(self: Arc<Self>, client: TcpStream, forward: Arc<Forward>) {
        let (mut client, reset) = Resettable::armed(client);
        if let Ok(tunnel) = self.open_tunnel(Far::of(&forward)).await {
            let carried = tunnel.unless_ousted(pump(&tunnel.stream, &mut client, forward.idle_timeout)).await;
            reset.set(carried.is_err());
        }
    }
}
