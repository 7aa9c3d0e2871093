//! `connect`: one tunnel on standard input and output.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::process::{self, Signals};
use crate::app::{App, Mode, Surfaces};
use crate::config::{Config, Destination, Endpoint, Gateway, Logging};
use crate::failure::Failure;
use crate::initiator::Far;
use crate::link::{pump_in, pump_out, splice};
use crate::net::HostPort;
use crate::observe::Logs;

/// Long enough for one attempt at a gateway that does not answer.
const LINK_PATIENCE: Duration = Duration::from_secs(11);
/// How long a tunnel has to end in good order after a signal.
const PARTING_TIME: Duration = Duration::from_millis(500);

pub fn run(config: Config, topic: &str, hint: &str, backend_name: &str) -> Result<(), String> {
    // Standard error is the user's terminal, where the one line that we end with says all there is to say.
    let level =
        if config.logging.level == tracing::Level::DEBUG { tracing::Level::DEBUG } else { tracing::Level::ERROR };
    Logs::init(Logging { level, ..config.logging });
    let routes = config.initiator.iter().flat_map(|initiator| &initiator.routes);
    let target =
        routes.last().filter(|route| route.host.is_none() && route.path.is_none() && route.destination.topic == topic);
    let on_behalf_of = target.and_then(|route| route.destination.on_behalf_of.clone());
    let destination = Destination { topic: topic.into(), backend_name: backend_name.into(), on_behalf_of };
    let config = only_the_link(config)?;
    process::block_on(1, async {
        let mut signals = Signals::catch()?;
        let mut app = App::start(config, Mode::Guest)?;
        let surfaces = app.surfaces.clone();
        let parting = async {
            // SSH ends its proxy command with SIGHUP, just after its last bytes.
            signals.next().await;
            tokio::time::sleep(PARTING_TIME).await;
        };
        let outcome = tokio::select! {
            outcome = carry(&surfaces, &destination, hint) => outcome.map_err(|failure| failure.to_string()),
            reason = app.failed() => Err(reason),
            () = parting => Ok(()),
        };
        app.stop().await;
        outcome
    })?
}

/// The file's listeners and audit log belong to the sidecar that runs beside us.
fn only_the_link(config: Config) -> Result<Config, String> {
    let embedded = config.embedded_gateway.as_ref();
    let is_open = embedded.is_some_and(|own| own.tls.is_none() && own.enrollment.is_none() && own.api_keys.is_empty());
    let own = embedded.and_then(|own| own.listen.clone()).filter(|_| is_open).map(|listen: HostPort| Gateway {
        address: Some(Endpoint::Tcp(listen)),
        tls: None,
        credential: None,
        enrollment: None,
    });
    let missing = "gateway.address is needed: the embedded gateway of another process can be reached without it only \
                   through an embedded_gateway.listen that asks for no credential";
    let gateway = Some(config.gateway.clone().or(own).ok_or(missing)?);
    Ok(Config {
        gateway,
        terminator: None,
        initiator: None,
        relay: None,
        embedded_gateway: None,
        admin_listen: None,
        audit_path: None,
        ..config
    })
}

async fn carry(surfaces: &Surfaces, destination: &Destination, remote_hint: &str) -> Result<(), Failure> {
    surfaces.context.link.up_within(LINK_PATIENCE).await?;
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
