//! MCP servers on standard input and output. One is started at its first call, and again after it has crashed or hung.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rmcp::model::{CallToolRequestParams, CallToolResult};
use rmcp::service::{RunningService, ServiceError};
use rmcp::{RoleClient, ServiceExt};
use rustix::process::Signal;
use serde_json::{Map, Value};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;
use tokio::sync::{OnceCell, watch};
use tokio::time::{sleep, timeout};

use super::account::Account;
use super::process::{Launch, Process};
use super::sessions::Session;
use crate::config::McpServer;
use crate::limits::lock;

const START_TIME: Duration = Duration::from_secs(30);
/// What a server wrote just before it exited has this long to be read.
const LAST_WORDS: Duration = Duration::from_millis(200);
const MAX_COMPLAINT: usize = 512;

/// A server's name, and the user that it runs as.
type Key = (String, String);

#[derive(Default)]
pub struct Servers(Mutex<HashMap<Key, Arc<Instance>>>);

/// Its process is killed when the last call has let go of it.
struct Instance {
    config: McpServer,
    running: OnceCell<Running>,
}

struct Running {
    client: RunningService<RoleClient, ()>,
    child: Child,
}

struct Child {
    session: Session,
    /// How it has ended, once it has.
    ending: watch::Receiver<Option<String>>,
}

/// A call of one tool.
pub struct ToolCall {
    pub server: String,
    pub config: McpServer,
    pub tool: String,
    pub arguments: Map<String, Value>,
}

/// Unless it is dismissed, later calls get a new server. So they do after a call that was given up.
struct Suspicion<'s> {
    servers: &'s Servers,
    instance: Option<&'s Arc<Instance>>,
}

impl Servers {
    /// Lets go of the servers that are not configured as they were.
    pub fn keep_only(&self, configured: Option<&BTreeMap<String, McpServer>>) {
        lock(&self.0).retain(|(name, _), instance| configured.and_then(|all| all.get(name)) == Some(&instance.config));
    }

    pub async fn call(&self, call: ToolCall, account: &Account) -> Result<CallToolResult, String> {
        let ToolCall { server, config, tool, arguments } = call;
        let instance = self.instance((server.clone(), account.name.clone()), config);
        let mut suspicion = Suspicion { servers: self, instance: Some(&instance) };
        let running = instance.running.get_or_try_init(|| Running::start(&instance.config, account)).await;
        let running = running.map_err(|cause| format!("the MCP server {server} did not start: {cause}"))?;
        let request = CallToolRequestParams::new(tool).with_arguments(arguments);
        let cause = tokio::select! {
            biased;
            outcome = running.client.call_tool(request) => match outcome {
                Ok(result) => {
                    suspicion.instance = None;
                    return Ok(result);
                }
                Err(ServiceError::McpError(error)) => {
                    suspicion.instance = None;
                    return Err(format!("the MCP server {server} answered with an error: {}", error.message));
                }
                Err(error) => running.child.explain(error).await,
            },
            ending = running.child.ended() => ending,
        };
        Err(format!("the MCP server {server} has failed: {cause}"))
    }

    fn instance(&self, key: Key, config: McpServer) -> Arc<Instance> {
        let mut instances = lock(&self.0);
        let is_usable = |instance: &&Arc<Instance>| {
            let has_ended = |running: &Running| running.child.has_ended() || running.client.is_transport_closed();
            instance.config == config && !instance.running.get().is_some_and(has_ended)
        };
        let kept = instances.get(&key).filter(is_usable).cloned();
        let instance = kept.unwrap_or_else(|| Arc::new(Instance { config, running: OnceCell::new() }));
        instances.insert(key, instance.clone());
        instance
    }
}

impl Drop for Suspicion<'_> {
    fn drop(&mut self) {
        if let Some(suspect) = self.instance {
            lock(&self.servers.0).retain(|_, instance| !Arc::ptr_eq(instance, suspect));
        }
    }
}

impl Running {
    async fn start(config: &McpServer, account: &Account) -> Result<Self, String> {
        let (launch, transport, complaints) = connect(config, account).map_err(|error| error.to_string())?;
        let child = Child::watch(launch.start().await?, complaints);
        let client = tokio::select! {
            biased;
            greeted = timeout(START_TIME, ().serve(transport)) => match greeted {
                Ok(Ok(client)) => client,
                Ok(Err(error)) => return Err(child.explain(error).await),
                Err(_) => return Err(format!("it has not answered for {} s", START_TIME.as_secs())),
            },
            ending = child.ended() => return Err(ending),
        };
        Ok(Self { client, child })
    }
}

type Transport = (pipe::Receiver, pipe::Sender);

fn connect(config: &McpServer, account: &Account) -> io::Result<(Launch, Transport, pipe::Receiver)> {
    let (stdin, requests) = io::pipe()?;
    let (answers, stdout) = io::pipe()?;
    let (complaints, stderr) = io::pipe()?;
    let mut launch = Launch::new(&config.command, account, [stdin.into(), stdout.into(), stderr.into()]);
    for (name, value) in &config.env {
        launch.set_variable(name, &value.0);
    }
    let transport = (pipe::Receiver::from_owned_fd(answers.into())?, pipe::Sender::from_owned_fd(requests.into())?);
    Ok((launch, transport, pipe::Receiver::from_owned_fd(complaints.into())?))
}

impl Child {
    fn watch(Process { session, mut exit, .. }: Process, mut complaints: pipe::Receiver) -> Self {
        let (sender, ending) = watch::channel(None);
        tokio::spawn(async move {
            let mut tail = Vec::new();
            let code = tokio::select! {
                code = &mut exit => code,
                () = read_tail(&mut complaints, &mut tail) => exit.await,
            };
            session.signal_group(Signal::KILL);
            let _ = timeout(LAST_WORDS, read_tail(&mut complaints, &mut tail)).await;
            let ending = code.map_or_else(|error| error, |code| format!("it exited with {code}"));
            sender.send_replace(Some(match String::from_utf8_lossy(&tail).trim().lines().last() {
                Some(last) => format!("{ending}, after saying: {last}"),
                None => ending,
            }));
        });
        Self { session, ending }
    }

    fn has_ended(&self) -> bool {
        self.ending.borrow().is_some()
    }

    /// Returns a moment after it has ended, so that an answer which it has left behind comes first.
    async fn ended(&self) -> String {
        let ending = self.ending.clone().wait_for(Option::is_some).await.ok().and_then(|ending| ending.clone());
        sleep(LAST_WORDS).await;
        ending.unwrap_or_default()
    }

    /// A broken pipe says less than the way in which the server has ended.
    async fn explain(&self, error: impl ToString) -> String {
        let error = error.to_string();
        timeout(4 * LAST_WORDS, self.ended()).await.unwrap_or(error)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if !self.has_ended() {
            self.session.signal_group(Signal::KILL);
        }
    }
}

/// Reads to the end, and keeps the last bytes.
async fn read_tail(source: &mut pipe::Receiver, tail: &mut Vec<u8>) {
    let mut buffer = [0; 4096];
    while let Ok(length @ 1..) = source.read(&mut buffer).await {
        tail.extend_from_slice(&buffer[..length]);
        tail.drain(..tail.len().saturating_sub(MAX_COMPLAINT));
    }
}
