//! The executor: carries out signed orders. It is a small HTTP service on the link, under the backend name `executor`.

mod account;
mod admission;
mod call;
mod check;
mod control;
mod files;
mod follow_ups;
mod job;
mod keeper;
mod mcp;
mod node_tools;
mod output;
mod process;
mod program;
mod readers;
mod record;
mod reply;
mod routes;
mod run;
mod sessions;
mod shared;
mod start;
mod store;
mod transfer;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwapOption;
use tokio::sync::mpsc;

pub use self::check::faults_of_this_host;
use self::shared::Shared;
pub use self::shared::{Errand, Settings};
use self::store::Store;
use crate::background::briefly;
use crate::config;
use crate::context::Context;
use crate::limits::{Slots, lock};
use crate::link::Opening;
use crate::observe::Surface;
use crate::orders::State;
use crate::wire::{Kind, field, find};

const NODE_TOOLS: [&str; 3] = ["node.configure", "node.drain", "node.rotate"];
/// Each new job prunes too, so this matters only on a node that gets none.
const PRUNE_INTERVAL: Duration = Duration::from_secs(600);
/// How long a job has between SIGTERM and SIGKILL when the sidecar stops.
const LAST_GRACE: Duration = Duration::from_millis(250);

pub struct Executor {
    shared: Arc<Shared>,
    settings: ArcSwapOption<Settings>,
    /// It stays open while the executor is off, for the sake of the jobs that are still running.
    store: OnceLock<Arc<Store>>,
    errands: Mutex<Option<mpsc::Receiver<Errand>>>,
}

impl Executor {
    pub fn new(context: Context) -> Arc<Self> {
        let (sender, errands) = mpsc::channel(1);
        Arc::new(Self {
            shared: Shared::new(context, sender),
            settings: ArcSwapOption::empty(),
            store: OnceLock::new(),
            errands: Mutex::new(Some(errands)),
        })
    }

    /// Opens the store if need be, so it blocks.
    pub fn prepare(&self, config: &Arc<config::Executor>) -> Result<Settings, String> {
        let store = match self.store.get() {
            Some(store) if store.folder == config.state_dir => store.clone(),
            // Another folder would not know which orders have run.
            Some(_) => return Err("executor.state_dir: a change needs a restart; move the folder meanwhile".into()),
            None => Arc::new(Store::open(&config.state_dir).map_err(|cause| format!("executor.state_dir: {cause}"))?),
        };
        Ok(Settings { config: config.clone(), store })
    }

    /// Puts settings in force for new orders. `None` turns the executor off.
    pub fn apply(self: &Arc<Self>, settings: Option<Settings>) {
        if let Some(settings) = &settings
            && self.store.set(settings.store.clone()).is_ok()
        {
            for job in settings.store.take_lost() {
                self.shared.report_end(&job);
            }
            tokio::spawn(sessions::look_after_children());
            tokio::spawn(self.clone().prune_now_and_then());
        }
        self.shared.servers.keep_only(settings.as_ref().map(|settings| &settings.config.mcp_servers));
        self.settings.store(settings.map(Arc::new));
        self.shared.context.report_changed.notify_one();
    }

    async fn prune_now_and_then(self: Arc<Self>) {
        loop {
            tokio::time::sleep(PRUNE_INTERVAL).await;
            if let Some(settings) = self.settings.load_full() {
                briefly(move || settings.store.lock().prune(&settings.config, SystemTime::now())).await;
            }
        }
    }

    /// The settings, if the executor is on and the opening is meant for it.
    pub fn settings_for(&self, opening: &Opening) -> Option<Arc<Settings>> {
        let settings = self.settings.load_full()?;
        let backend = find(&opening.frame.fields, field::proxy_http_request::BACKEND_NAME)?.content?;
        (opening.frame.kind == Kind::HttpRequest && backend == config::Executor::BACKEND.as_bytes()).then_some(settings)
    }

    pub fn accept(&self, opening: &Opening, settings: Arc<Settings>) {
        if let Err(failure) = routes::accept(&self.shared, opening, settings) {
            let context = &self.shared.context;
            context.observer.refusal(Surface::Executor, "", failure.cause());
            context.link.refuse(opening, &failure);
        }
    }

    /// What orders ask of the process as a whole. Only one can listen.
    pub fn take_errands(&self) -> Option<mpsc::Receiver<Errand>> {
        lock(&self.errands).take()
    }

    /// The jobs and the requests that a drain waits for.
    pub fn work(&self) -> &Slots {
        &self.shared.work
    }

    pub fn jobs_running(&self) -> usize {
        self.shared.running.taken()
    }

    /// `None` while it is off.
    pub fn free_slots(&self) -> Option<u32> {
        let free = self.settings.load().as_ref()?.config.max_running.saturating_sub(self.jobs_running());
        Some(if self.shared.context.link.is_withdrawn() { 0 } else { free.try_into().unwrap_or(u32::MAX) })
    }

    /// What some context offers. An MCP server runs only once it is called, so its tools are shown as patterns.
    pub fn tools(&self) -> Vec<String> {
        let Some(settings) = self.settings.load_full() else { return Vec::new() };
        let mut tools = BTreeSet::new();
        for context in &settings.config.contexts {
            let built_in = [
                ("exec", context.terminal || !context.commands.is_empty()),
                ("file.read", !context.read.is_empty()),
                ("file.write", !context.write.is_empty()),
            ];
            tools.extend(built_in.into_iter().filter(|(_, is_offered)| *is_offered).map(|(tool, _)| tool));
            tools.extend(NODE_TOOLS.into_iter().filter(|tool| context.has_tool(tool)));
            tools.extend(context.tools.iter().map(|pattern| pattern.text()).filter(|text| !text.starts_with("node.")));
        }
        tools.into_iter().map(str::to_owned).collect()
    }

    /// Ends the jobs that have outlasted the drain, and waits until their readers have been told.
    pub async fn shut_down(&self) {
        let Some(store) = self.store.get() else { return };
        for job in store.jobs() {
            job.cut_within(State::Lost.because("the node was stopped while the job ran"), LAST_GRACE);
        }
        self.shared.servers.keep_only(None);
        self.shared.work.emptied().await;
    }
}
