//! `connect`: one tunnel on standard input and output.

use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::process::{self, Signals};
use super::way_in::WayIn;
use crate::app::Surfaces;
use crate::config::{Config, Destination};
use crate::failure::Failure;
use crate::initiator::Far;
use crate::link::{pump_in, pump_out, splice};

/// How long a tunnel has to end in good order after a signal.
const PARTING_TIME: Duration = Duration::from_millis(500);

pub fn run(config: Config, topic: &str, hint: &str, backend_name: &str) -> Result<(), String> {
    let routes = config.initiator.iter().flat_map(|initiator| &initiator.routes);
    let target =
        routes.last().filter(|route| route.host.is_none() && route.path.is_none() && route.destination.topic == topic);
    let on_behalf_of = target.and_then(|route| route.destination.on_behalf_of.clone());
    let destination = Destination { topic: topic.into(), backend_name: backend_name.into(), on_behalf_of };
    process::block_on(1, async {
        let mut signals = Signals::catch()?;
        let mut parting = pin!(async {
            // SSH ends its proxy command with SIGHUP, just after its last bytes.
            signals.next().await;
            tokio::time::sleep(PARTING_TIME).await;
        });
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
        // Whoever reads our output sees its end only when the descriptor is closed.
        if let Ok(nowhere) = std::fs::File::options().write(true).open("/dev/null") {
            let _ = rustix::stdio::dup2_stdout(nowhere);
        }
        Ok(())
    };
    splice(&tunnel.stream, pump_out(&tunnel.stream, tokio::io::stdin(), &AtomicBool::new(false)), inward, None).await
}
