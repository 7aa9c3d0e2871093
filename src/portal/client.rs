//! The command line's side of a portal: a login, and a tunnel.

use std::time::Duration;

use http::{Method, Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

pub use super::command_line::Lent;
use super::command_line::{LEND, TOKEN};
use super::fetch::{self, field};
use super::seal::{challenge, secret};
use crate::failure::with_causes;
use crate::net::{HostPort, Socket};
use crate::policy::{HttpUrl, Origin, ProxyChoice};

const DIAL_TIME: Duration = Duration::from_secs(10);
/// The portal answers once the far side has dialled, and by default gives that 30 s.
const ANSWER_TIME: Duration = Duration::from_secs(120);
const MAX_QUOTED: usize = 1200;

pub struct Client {
    pub portal: Origin,
    pub way: ProxyChoice,
}

pub struct Token {
    pub text: String,
    /// Where it was found, for a message.
    pub source: &'static str,
}

/// One run of `login`.
pub struct Login<'c> {
    client: &'c Client,
    verifier: String,
}

impl Client {
    async fn open(&self) -> Result<Socket, String> {
        let opened = timeout(DIAL_TIME, fetch::open(&self.portal.0, true, &self.way)).await;
        let late = |_| format!("it did not answer within {} s", DIAL_TIME.as_secs());
        opened.map_err(late).flatten().map_err(|cause| self.at_fault(&cause))
    }

    fn at_fault(&self, cause: &str) -> String {
        format!("the portal {}: {cause}", self.portal)
    }

    fn refused(&self, status: StatusCode, body: &[u8]) -> String {
        let reason = String::from_utf8_lossy(&body[..body.len().min(MAX_QUOTED)]);
        format!("the portal {} answered {status}: {}", self.portal, reason.trim())
    }

    /// Returns once the far side has dialled.
    pub async fn tunnel(&self, token: &Token, place: &HostPort) -> Result<Socket, String> {
        let place = place.to_string();
        let request = Request::builder().method(Method::CONNECT).uri(&place).header(header::HOST, &place);
        let request =
            request.header(header::PROXY_AUTHORIZATION, format!("Bearer {}", token.text)).body(Default::default());
        let request = request.map_err(|_| "the token has a character that no token has")?;
        let socket = self.open().await?;
        let opened = async {
            let response = fetch::send(socket, request).await.map_err(|cause| self.at_fault(&cause))?;
            let status = response.status();
            if !status.is_success() {
                let refusal = self.refused(status, &fetch::read(response).await.unwrap_or_default());
                return Err(match status {
                    StatusCode::PROXY_AUTHENTICATION_REQUIRED => format!("{refusal} (it came from {})", token.source),
                    _ => refusal,
                });
            }
            hyper::upgrade::on(response).await.map_err(|error| self.at_fault(&with_causes(&error)))
        };
        let late = |_| self.at_fault(&format!("it did not answer within {} s", ANSWER_TIME.as_secs()));
        Ok(Box::new(TokioIo::new(timeout(ANSWER_TIME, opened).await.map_err(late)??)))
    }

    /// It fails at once for a portal that the command could not use, however well a browser might reach it.
    pub async fn begin_login(&self) -> Result<Login<'_>, String> {
        self.open().await?;
        Ok(Login { client: self, verifier: secret::<32>() })
    }
}

impl Login<'_> {
    /// For the browser, which is then sent to this port on its own host.
    pub fn url(&self, port: u16) -> String {
        format!("{}{LEND}?port={port}&challenge={}", self.client.portal, challenge(&self.verifier))
    }

    /// The code in the address that the browser has been sent to.
    pub fn code_in(address: &str) -> Option<String> {
        field(address.trim().split_once('?')?.1.as_bytes(), "code")
    }

    pub async fn finish(&self, code: &str) -> Result<Lent, String> {
        let client = self.client;
        let url = HttpUrl::parse_confidential(&format!("{}{TOKEN}", client.portal))?;
        let request = fetch::post(&[("code", code), ("verifier", &self.verifier)]);
        let (status, body) = fetch::ask(&url, &client.way, request).await.map_err(|cause| client.at_fault(&cause))?;
        if !status.is_success() {
            return Err(client.refused(status, &body));
        }
        serde_json::from_slice(&body).map_err(|_| client.at_fault("its answer holds no token"))
    }
}
