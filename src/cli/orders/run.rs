//! Takes an order to its nodes, batch by batch or to any one, and sees each job through.

use std::cell::RefCell;
use std::future::pending;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::{self, FuturesUnordered, StreamExt};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::nodes::Nodes;
use super::plan::{Part, Plan};
use super::printer::Printer;
use super::stdin::Stdin;
use super::terminal::{self, RawMode};
use crate::orders::{Courier, Delivery, Ground, Miss, Mode, Output, Remote, State, Status};
use crate::policy::Rollout;

const STOP_TIME: Duration = Duration::from_secs(10);

pub struct Run<'a> {
    plan: &'a Plan,
    nodes: &'a Nodes,
    courier: &'a Courier,
    printer: &'a Printer,
    stdin: Stdin,
    /// Ctrl-C.
    pub interrupt: CancellationToken,
    /// By place.
    stages: RefCell<Vec<Stage>>,
}

#[derive(Clone)]
enum Stage {
    Waiting,
    /// It may have the order.
    Sent,
    /// Its outcome has gone to the printer.
    Ended(Status),
}

impl<'a> Run<'a> {
    pub fn new(plan: &'a Plan, nodes: &'a Nodes, courier: &'a Courier, printer: &'a Printer) -> Result<Self, String> {
        let count = nodes.identities.len();
        let readers = if matches!(plan.part, Part::Pipe) && !plan.any { count } else { 1 };
        let stages = RefCell::new(vec![Stage::Waiting; count]);
        Ok(Self {
            plan,
            nodes,
            courier,
            printer,
            stdin: Stdin::new(readers)?,
            interrupt: CancellationToken::new(),
            stages,
        })
    }

    pub async fn go(&self) {
        if self.plan.any { self.place_on_any().await } else { self.roll_out().await }
    }

    /// Shows the nodes that the run has not got to the end of, and returns every outcome. `why` is for those in between.
    pub async fn conclude(&self, why: &str) -> Vec<Status> {
        let mut outcomes = Vec::new();
        for (node, stage) in self.nodes.identities.iter().zip(self.stages.take()) {
            match stage {
                Stage::Ended(status) => outcomes.push(status),
                Stage::Waiting if self.plan.any => {}
                Stage::Waiting => outcomes.push(self.printer.end(node, State::Skipped.into()).await),
                Stage::Sent => {
                    let job = self.courier.job();
                    let status = State::Unreachable.because(format_args!("{why}; job {job} may still be running"));
                    outcomes.push(self.printer.end(node, status).await);
                }
            }
        }
        outcomes
    }

    async fn roll_out(&self) {
        let mut rollout = Rollout::new(self.nodes.identities.len(), self.plan.batch, self.plan.max_failures);
        let mut running = FuturesUnordered::new();
        let mut detached = Vec::new();
        loop {
            if !self.interrupt.is_cancelled() {
                running.extend(rollout.start().map(async |place| (place, self.serve(place).await)));
            }
            let Some((place, (status, has_started))) = running.next().await else { break };
            rollout.finish(self.plan.is_met_by(&status));
            if has_started && !status.state.is_over() {
                detached.push(Remote { courier: self.courier, node: &self.nodes.identities[place] });
            }
        }
        if self.interrupt.is_cancelled() {
            join_all(detached.into_iter().map(Remote::stop)).await;
        }
    }

    /// Returns the outcome, and whether this run has started the job.
    async fn serve(&self, place: usize) -> (Status, bool) {
        match self.deliver(place).await {
            Ok(delivery) => {
                let has_started = delivery.has_started;
                (self.end(place, self.attend(delivery).await).await, has_started)
            }
            Err(miss) => (self.end(place, miss.into()).await, false),
        }
    }

    /// The next node is tried only if it is certain that the last has not got the job.
    async fn place_on_any(&self) {
        let mut first_miss = None;
        for (place, node) in self.nodes.identities.iter().enumerate() {
            // An order that a silent node may have got could go nowhere else, so the node must answer first.
            let probed = if self.nodes.is_offline[place] { Ok(()) } else { Delivery::probe(self.courier, node).await };
            if self.interrupt.is_cancelled() {
                break;
            }
            let delivered = match probed {
                Ok(()) => self.deliver(place).await,
                Err(miss) => Err(miss),
            };
            let status = match delivered {
                Ok(delivery) => self.attend(delivery).await,
                Err(miss) if miss.leaves_it_to_another() => {
                    self.stages.borrow_mut()[place] = Stage::Waiting;
                    first_miss = first_miss.or(Some((place, Status::from(miss))));
                    continue;
                }
                Err(miss) => miss.into(),
            };
            self.end(place, status).await;
            return;
        }
        if let Some((place, Status { state, error, .. })) = first_miss {
            let status = state.because(format_args!("no node has taken the job; {}", error.unwrap_or_default()));
            self.end(place, status).await;
        }
    }

    async fn deliver(&self, place: usize) -> Result<Delivery<'a>, Miss> {
        if self.nodes.is_offline[place] {
            return Err(Miss::Absent("the node is offline".into()));
        }
        self.stages.borrow_mut()[place] = Stage::Sent;
        let signed_with = self.nodes.signed_with(place, self.plan.any);
        // An upload needs this side until the file has gone, and then has nothing left to do.
        let mode = if matches!(self.plan.part, Part::Upload(..)) { Mode::Follow } else { self.plan.mode };
        Delivery::start(self.courier, &self.nodes.identities[place], signed_with, mode).await
    }

    async fn end(&self, place: usize, status: Status) -> Status {
        self.stages.borrow_mut()[place] = Stage::Ended(status.clone());
        let status = self.printer.end(&self.nodes.identities[place], status).await;
        self.stages.borrow_mut()[place] = Stage::Ended(status.clone());
        status
    }

    async fn attend(&self, mut delivery: Delivery<'_>) -> Status {
        let Delivery { remote, has_started, .. } = delivery;
        let _raw_mode = matches!(self.plan.part, Part::Terminal).then(RawMode::enter);
        self.printer.begin(remote.node).await;
        let following = async {
            loop {
                match delivery.next().await {
                    Output::Data(channel, data) => self.printer.output(remote.node, channel, data).await,
                    Output::End(status) => return status,
                }
            }
        };
        let interrupted = async {
            self.interrupt.cancelled().await;
            if !has_started {
                return State::Running.because("interrupted, and left as it is, since this command has not started it");
            }
            match remote.stop().await {
                Ok(()) => pending().await,
                Err(refusal) => State::Running.because(format_args!("it cannot be stopped: {}", refusal.error)),
            }
        };
        tokio::select! {
            biased;
            status = following => status,
            status = interrupted => status,
            Err(reason) = self.pass_input(remote, has_started) => {
                // What has lost part of its input must not run on as if it had not.
                if has_started {
                    let _ = timeout(STOP_TIME, remote.stop()).await;
                }
                State::Failed.because(format_args!("the input has not got through: {reason}"))
            }
        }
    }

    async fn pass_input(&self, remote: Remote<'_>, has_started: bool) -> Result<(), String> {
        let passed = match &self.plan.part {
            Part::Pipe if has_started => remote.feed(self.stdin.pieces()).await,
            Part::Terminal => remote.feed(stream::select(terminal::sizes(), self.stdin.pieces())).await,
            Part::Upload(file, size) => remote.upload(file, *size).await,
            _ => Ok(()),
        };
        match passed {
            // A job need not read all its input, and its end says how it has gone.
            Err(refusal) if refusal.code != Ground::Conflict => Err(refusal.error),
            _ => Ok(()),
        }
    }
}
