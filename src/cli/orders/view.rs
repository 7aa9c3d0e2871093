//! What becomes of each node's output and outcome. All of it blocks. An `io::Error` is a failure to print.

use std::collections::HashMap;
use std::io::{self, IsTerminal};
use std::sync::Arc;

use serde::Serialize;

use super::download::{Download, destination};
use super::json::{Collected, Line, compact};
use super::lines::{Lines, put_named};
use super::plan::{Part, Plan};
use super::screen::Screen;
use super::summary::{Summary, in_words};
use crate::observe::printable;
use crate::orders::{Channel, Listed, Mode, State, Status};

pub struct View {
    plan: Arc<Plan>,
    /// The command line has named one exact identity.
    is_single: bool,
    screen: Screen,
    name_width: usize,
    /// For each node whose job has been accepted and has not ended.
    sinks: HashMap<String, Sink>,
    summary: Summary,
    done: usize,
    failed: usize,
    /// The nodes that had the job already.
    earlier: usize,
    has_heading: bool,
}

/// Where one node's output goes.
enum Sink {
    AsItIs,
    Named {
        stdout: Lines,
        stderr: Lines,
    },
    Json(Collected),
    File(Download),
    Jobs(Lines),
    Nowhere,
    /// It could not be kept, for this reason.
    Broken(String),
}

#[derive(Serialize)]
struct JobLine<'a> {
    node: &'a str,
    #[serde(flatten)]
    job: &'a Listed,
}

impl View {
    pub fn new(plan: Arc<Plan>, is_single: bool, nodes: &[String]) -> Self {
        let has_progress = !is_single && !plan.any && !matches!(plan.part, Part::Terminal);
        Self {
            screen: if has_progress { Screen::with_progress(nodes.len()) } else { Screen::plain() },
            name_width: nodes.iter().map(|node| printable(node).chars().count()).max().unwrap_or(0),
            plan,
            is_single,
            sinks: HashMap::new(),
            summary: Summary::default(),
            done: 0,
            failed: 0,
            earlier: 0,
            has_heading: false,
        }
    }

    pub fn remark(&self, text: &str) {
        self.screen.say(text);
    }

    pub fn begin(&mut self, node: String, has_started: bool) {
        self.earlier += usize::from(self.plan.has_chosen_id && !has_started);
        let sink = match &self.plan.part {
            _ if self.plan.mode == Mode::Detach => Sink::Nowhere,
            Part::Upload(..) | Part::Steer(_) => Sink::Nowhere,
            Part::List => Sink::Jobs(Lines::default()),
            Part::Download { remote, local } => {
                let path = destination(remote, local, (!self.is_single).then_some(&node));
                Download::begin(path, (!self.is_single).then_some(local)).map_or_else(Sink::Broken, Sink::File)
            }
            Part::Watch | Part::Pipe if self.plan.json => Sink::Json(Collected::new()),
            Part::Watch | Part::Pipe if !self.is_single => {
                Sink::Named { stdout: Lines::default(), stderr: Lines::default() }
            }
            Part::Watch | Part::Pipe | Part::Terminal => Sink::AsItIs,
        };
        self.sinks.insert(node, sink);
    }

    pub fn output(&mut self, node: &str, channel: Channel, data: &[u8]) -> io::Result<()> {
        let Some(sink) = self.sinks.get_mut(node) else { return Ok(()) };
        let kept = match sink {
            Sink::AsItIs => return self.screen.write(channel, data),
            Sink::Named { stdout, stderr } => {
                let name = printable(node);
                let mut text = String::new();
                let lines = if channel == Channel::Stdout { stdout } else { stderr };
                // A name before each of many short lines makes much of little.
                for part in data.chunks(4096) {
                    lines.push(part, |line| put_named(&mut text, &name, line));
                    self.screen.write(channel, std::mem::take(&mut text).as_bytes())?;
                }
                return Ok(());
            }
            Sink::Jobs(lines) => {
                let mut jobs = Vec::new();
                lines.push(data, |line| jobs.extend(serde_json::from_slice::<Listed>(line)));
                return jobs.iter().try_for_each(|job| self.print_job(node, job));
            }
            Sink::Json(collected) => collected.push(channel, data),
            Sink::File(download) if channel == Channel::Stdout => download.push(data),
            Sink::File(_) | Sink::Nowhere | Sink::Broken(_) => Ok(()),
        };
        if let Err(reason) = kept {
            *sink = Sink::Broken(reason);
        }
        Ok(())
    }

    /// Returns the outcome, which is a failure if this side could not do its part.
    pub fn end(&mut self, node: &str, mut status: Status) -> io::Result<Status> {
        let mut collected = None;
        match self.sinks.remove(node) {
            Some(Sink::Named { stdout, stderr }) => {
                self.print_rest(node, Channel::Stdout, &stdout)?;
                self.print_rest(node, Channel::Stderr, &stderr)?;
            }
            Some(Sink::File(download)) if status.state == State::Succeeded => {
                if let Err(reason) = download.commit() {
                    status = State::Failed.because(reason);
                }
            }
            Some(Sink::Broken(reason)) if status.state == State::Succeeded => status = State::Failed.because(reason),
            Some(Sink::Json(output)) => collected = Some(output),
            _ => {}
        }
        let is_met = self.plan.is_met_by(&status);
        self.done += 1;
        self.failed += usize::from(!is_met);
        self.screen.show_progress(self.done, self.failed);
        let is_told_by_its_list = is_met && matches!(self.plan.part, Part::List);
        let line = Line { node, id: self.plan.job.as_deref(), status: &status };
        match collected {
            Some(collected) => collected.print(&line, &self.screen)?,
            None if is_told_by_its_list => {}
            None if self.plan.json => self.print(&compact(&line))?,
            None if !self.is_single => self.summary.add(node, &status),
            None if is_met && matches!(self.plan.part, Part::Steer(_)) => {
                self.print(&format!("{}: {}", printable(node), status.state.name()))?;
            }
            // The exit status says all that there is to say.
            None if is_met || (status.state == State::Failed && status.error.is_none()) => {}
            None => self.screen.say(&format!("{node}: {}", in_words(&status))),
        }
        Ok(status)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.screen.end_progress();
        for line in std::mem::take(&mut self.summary).lines() {
            self.screen.write(Channel::Stderr, format!("{}\n", printable(&line)).as_bytes())?;
        }
        // With one node, a program that reads standard error gets only the job's.
        if self.earlier > 0 && (!self.is_single || io::stderr().is_terminal()) {
            let (id, nodes) = (&self.plan.id, self.earlier);
            self.screen.say(&format!("{nodes} had job {id} already, and ran nothing; a new --id runs it again"));
        }
        if self.plan.mode == Mode::Detach && !self.plan.json && self.failed < self.done {
            self.print(&self.plan.id)?;
        }
        Ok(())
    }

    fn print(&self, line: &str) -> io::Result<()> {
        self.screen.write(Channel::Stdout, format!("{line}\n").as_bytes())
    }

    fn print_rest(&self, node: &str, channel: Channel, lines: &Lines) -> io::Result<()> {
        let mut text = String::new();
        if let Some(rest) = lines.rest() {
            put_named(&mut text, &printable(node), rest);
        }
        self.screen.write(channel, text.as_bytes())
    }

    fn print_job(&mut self, node: &str, job: &Listed) -> io::Result<()> {
        if self.plan.json {
            return self.print(&compact(&JobLine { node, job }));
        }
        if !std::mem::replace(&mut self.has_heading, true) {
            self.print_row(["NODE", "ID", "STATE", "STARTED", "SIGNER", "WHAT"])?;
        }
        let what = if job.tool == "exec" { job.summary.clone() } else { format!("{} {}", job.tool, job.summary) };
        let signer = job.user.as_ref().unwrap_or(&job.signer);
        self.print_row([node, &job.id, job.status.state.name(), &job.started_at, signer, &what])
    }

    /// Rows are printed as they come, so the columns have the widths of usual values.
    fn print_row(&self, cells: [&str; 6]) -> io::Result<()> {
        let [node, id, state, started, signer, what] = cells.map(printable);
        let width = self.name_width;
        self.print(format!("{node:width$}  {id:16}  {state:9}  {started:24}  {signer:20}  {what}").trim_end())
    }
}

impl Drop for View {
    fn drop(&mut self) {
        self.screen.end_progress();
    }
}
