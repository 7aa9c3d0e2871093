//! The portal, as the rest of the process sees it.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio_util::task::AbortOnDropHandle;

use super::connection;
use super::login::CALLBACK;
use super::settings::Settings;
use super::shared::Shared;
use crate::config;
use crate::context::Context;
use crate::gateway::Gateway;
use crate::limits::lock;
use crate::outbound::Outbound;

/// Running work outlasts its session by this much at most.
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);

pub struct Portal {
    shared: Arc<Shared>,
    /// It runs only while the portal is enabled.
    upkeep: Mutex<Option<AbortOnDropHandle<()>>>,
}

impl Portal {
    pub fn new(context: Context, gateway: Arc<Gateway>) -> Arc<Self> {
        Arc::new(Self { shared: Arc::new(Shared::new(context, gateway)), upkeep: Mutex::default() })
    }

    pub fn outbound(&self) -> &Outbound {
        &self.shared.outbound
    }

    /// Reads the files that the section names, and changes nothing yet.
    pub fn prepare(&self, section: &Arc<config::Portal>) -> Result<Settings, String> {
        Settings::load(section, self.shared.settings.load_full().as_deref())
    }

    /// Puts new settings in force, and ends the sessions and the work that they no longer allow.
    pub fn apply(&self, settings: Option<Settings>) {
        let settings = settings.map(Arc::new);
        let old = self.shared.settings.swap(settings.clone());
        if let (Some(old), Some(new)) = (&old, &settings)
            && !old.config.oidc.names_people_as(&new.config.oidc)
        {
            self.shared.end_all("the portal's provider has changed (portal.oidc)");
        }
        if let Some(new) = &settings {
            if old.is_none_or(|old| old.config.origin != new.config.origin) {
                let redirect_uri = format!("{}{CALLBACK}", new.config.origin);
                tracing::info!(redirect_uri, "the portal takes logins");
            }
            for reason in &new.doubts {
                tracing::warn!(reason, "the portal may not work");
            }
        }
        self.shared.review();
        let upkeep = settings.map(|settings| tokio::spawn(keep_up(self.shared.clone(), settings)));
        *lock(&self.upkeep) = upkeep.map(AbortOnDropHandle::new);
    }

    pub async fn serve(self: Arc<Self>, socket: TcpStream, from: SocketAddr) {
        connection::serve(&self.shared, socket, from).await;
    }

    /// Has the nodes stop every shell, since nobody could return to one.
    pub async fn shut_down(&self) {
        self.shared.end_all("the portal is shutting down");
        self.shared.terminals.emptied().await;
    }
}

async fn keep_up(shared: Arc<Shared>, settings: Arc<Settings>) {
    let reviews = async {
        loop {
            tokio::time::sleep(REVIEW_INTERVAL).await;
            shared.review();
        }
    };
    tokio::join!(reviews, settings.provider.maintain(), settings.certificate.follow(&settings.config));
}
