//! The life of a job, from its record to its end. Nothing here depends on who ordered it, or on the link.

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde_json::{Map, Value, json};
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::account::Account;
use super::job::Job;
use super::mcp::ToolCall;
use super::output::Output;
use super::record::{End, Entry};
use super::shared::Shared;
use super::{node_tools, program, transfer};
use crate::background::briefly;
use crate::config;
use crate::limits::Slot;
use crate::orders::{Channel, NewJob, Piece, State, Status};
use crate::policy::JobContext;
use crate::wire::unix_ms;

/// A job that has been recorded, and all that it needs.
pub struct Run {
    pub shared: Arc<Shared>,
    pub config: Arc<config::Executor>,
    pub context: Arc<JobContext>,
    pub account: Arc<Account>,
    pub job: Arc<Job>,
    pub timeout: Duration,
}

impl Run {
    pub fn spawn(self, work: NewJob, output: File, pieces: mpsc::Receiver<Piece>, slot: Slot) {
        let drain_slot = self.shared.work.take(usize::MAX);
        tokio::spawn(async move {
            let _until_the_end = drain_slot;
            let Self { shared, job, .. } = &self;
            shared.context.report_changed.notify_one();
            let output = Output::new(job.clone(), output, self.context.max_output_bytes);
            let outcome = tokio::select! {
                outcome = self.work(work, output, pieces) => outcome,
                never = self.cut_when_overdue() => match never {},
            };
            let status = outcome.unwrap_or_else(|reason| State::Failed.because(reason));
            let output_bytes = job.progress().output_bytes;
            let end = End { status, output_bytes, ended_unix_ms: unix_ms(SystemTime::now()) };
            let (record, entry) = (job.record.clone(), Entry::End(end.clone()));
            if let Err(error) = briefly(move || record.add(&entry)).await {
                tracing::error!(job_id = job.start.id, %error, "cannot record a job's end; a restart will make it lost");
            }
            // Whoever hears of the end must find the slot free.
            drop(slot);
            job.set_ended(end);
            shared.report_end(job);
            shared.context.report_changed.notify_one();
        });
    }

    async fn cut_when_overdue(&self) -> std::convert::Infallible {
        sleep(self.timeout).await;
        let limit = humantime::format_duration(self.timeout);
        self.job.cut(State::TimedOut.because(format_args!("the job took longer than {limit}")));
        std::future::pending().await
    }

    async fn work(&self, work: NewJob, output: Output, pieces: mpsc::Receiver<Piece>) -> Result<Status, String> {
        let Self { shared, job, account, context, .. } = self;
        let result = match work {
            NewJob::Exec(exec) => {
                return program::run(job, &exec, account, output, pieces, shared.work.take(usize::MAX)).await;
            }
            NewJob::Download(file) => return transfer::download(job, file, context.clone(), account, output).await,
            NewJob::Upload(file) => return transfer::upload(job, file, context.clone(), account, pieces).await,
            NewJob::Call(tool, arguments) => return self.call(&tool, arguments, output).await,
            NewJob::Configure(sections) => node_tools::configure(shared, sections).await?,
            NewJob::Drain => node_tools::drain(shared).await?,
            NewJob::Rotate => node_tools::rotate(shared).await?,
        };
        write_result(output, result).await?;
        Ok(Status::exited(0))
    }

    /// A tool that reports an error fails as a program does, with its result as the output.
    async fn call(&self, tool: &str, arguments: Map<String, Value>, output: Output) -> Result<Status, String> {
        let call = tool_call(&self.config, tool, arguments)?;
        self.job.set_under_way();
        let result = tokio::select! {
            biased;
            status = self.job.until_cut() => return Ok(status),
            result = self.shared.servers.call(call, &self.account) => result?,
        };
        write_result(output, json!(result)).await?;
        Ok(Status::exited((result.is_error == Some(true)).into()))
    }
}

/// An error says why `name` is no tool of this node.
pub fn tool_call(config: &config::Executor, name: &str, arguments: Map<String, Value>) -> Result<ToolCall, String> {
    let unknown = || format!("{name} is not a tool of this node, nor one of a server in executor.mcp_servers");
    let (server, tool) = name.split_once('.').ok_or_else(unknown)?;
    let config = config.mcp_servers.get(server).ok_or_else(unknown)?.clone();
    Ok(ToolCall { server: server.to_owned(), config, tool: tool.to_owned(), arguments })
}

async fn write_result(mut output: Output, result: Value) -> Result<(), String> {
    briefly(move || output.write(Channel::Stdout, format!("{result}\n").as_bytes())).await
}
