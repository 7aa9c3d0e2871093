//! `connect`: one tunnel on standard input and output.

use std::io;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::portal;
use super::process::{self, Signals};
use super::way_in::WayIn;
use crate::app::Surfaces;
use crate::config::{Config, Destination};
use crate::failure::Failure;
use crate::link::{pump_in, pump_out, splice};
use crate::net::{HostPort, Socket};
use crate::outbound::Far;

/// How long a tunnel has to end in good order after a signal.
const PARTING_TIME: Duration = Duration::from_millis(500);
const PIECE: usize = 64 << 10;

pub fn run(config: Config, topic: &str, hint: &str, backend_name: &str) -> Result<(), String> {
    let routes = config.initiator.iter().flat_map(|initiator| &initiator.routes);
    let target =
        routes.last().filter(|route| route.host.is_none() && route.path.is_none() && route.destination.topic == topic);
    let on_behalf_of = target.and_then(|route| route.destination.on_behalf_of.clone());
    let destination = Destination { topic: topic.into(), backend_name: backend_name.into(), on_behalf_of };
    process::block_on(1, async {
        let mut parting = pin!(parting(Signals::catch()?));
        let mut way_in = tokio::select! {
            way_in = WayIn::open(config) => way_in?,
            () = &mut parting => return Ok(()),
        };
        let surfaces = way_in.surfaces().clone();
        let outcome = tokio::select! {
            outcome = carry(&surfaces, &destination, hint) => outcome.map_err(|failure| failure.to_string()),
            reason = way_in.failed() => Err(reason),
            () = parting => Ok(()),
        };
        way_in.close().await;
        outcome
    })?
    .map_err(|reason| {
        if topic.contains("::") { reason } else { format!("{reason}; a topic has the form sv::NAME::INSTANCE") }
    })
}

async fn carry(surfaces: &Surfaces, destination: &Destination, remote_hint: &str) -> Result<(), Failure> {
    let tunnel = surfaces.initiator.open_tunnel(Far::tcp(destination, remote_hint)).await?;
    let inward = async {
        let mut stdout = tokio::io::stdout();
        pump_in(&tunnel.stream, &mut stdout).await?;
        close_stdout();
        Ok(())
    };
    splice(&tunnel.stream, pump_out(&tunnel.stream, tokio::io::stdin(), &AtomicBool::new(false)), inward, None).await
}

pub fn through_portal(url: &str, place: &str) -> Result<(), String> {
    let client = portal::client(url)?;
    let invalid = |why| format!("{place:?} is not valid: {why}; --portal takes a HOST:PORT that the portal routes");
    let place: HostPort = place.parse().map_err(invalid)?;
    let token = portal::token(&client.portal)?;
    process::block_on(1, async {
        let parting = parting(Signals::catch()?);
        let carried = async {
            let tunnel = client.tunnel(&token, &place).await?;
            carry_socket(tunnel).await.map_err(|error| format!("the tunnel to {place} was cut: {error}"))
        };
        tokio::select! {
            outcome = carried => outcome,
            () = parting => Ok(()),
        }
    })?
}

/// Each direction ends by itself. What has arrived is passed on, even if sending has failed.
async fn carry_socket(socket: Socket) -> io::Result<()> {
    let (from_portal, mut to_portal) = tokio::io::split(socket);
    let mut inward = pin!(async {
        pass_on(from_portal, tokio::io::stdout()).await?;
        close_stdout();
        Ok(())
    });
    let mut outward = pin!(async {
        pass_on(tokio::io::stdin(), &mut to_portal).await?;
        match to_portal.shutdown().await {
            // The portal has closed both ways, so it has no use for the end of input.
            Err(error) if error.kind() == io::ErrorKind::NotConnected => Ok(()),
            outcome => outcome,
        }
    });
    tokio::select! {
        received = &mut inward => match received {
            Ok(()) => outward.await,
            Err(error) => Err(error),
        },
        sent = &mut outward => inward.await.and(sent),
    }
}

async fn pass_on(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    let mut piece = vec![0; PIECE];
    loop {
        let length = from.read(&mut piece).await?;
        if length == 0 {
            return Ok(());
        }
        to.write_all(&piece[..length]).await?;
        to.flush().await?;
    }
}

/// SSH ends its proxy command with SIGHUP, just after its last bytes.
async fn parting(mut signals: Signals) {
    signals.next().await;
    tokio::time::sleep(PARTING_TIME).await;
}

/// Whoever reads our output sees its end only when the descriptor is closed.
fn close_stdout() {
    if let Ok(nowhere) = std::fs::File::options().write(true).open("/dev/null") {
        let _ = rustix::stdio::dup2_stdout(nowhere);
    }
}
