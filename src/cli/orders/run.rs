//! Takes an order to its nodes, batch by batch or to any one, and sees each job through.

use std::cell::RefCell;
use std::future::pending;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::nodes::Nodes;
use super::plan::{Part, Plan};
use super::printer::Printer;
use super::stdin::Stdin;
use super::terminal::{self, RawMode};
use crate::orders::{Channel, Courier, Delivery, Ground, Miss, Mode, Output, Remote, State, Status};
use crate::policy::Rollout;

const STOP_TIME: Duration = Duration::from_secs(10);

pub struct Run<'a> {
    plan: &'a Plan,
    nodes: &'a Nodes,
    courier: &'a Courier,
    pub printer: Printer,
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
    /// Its job was running when it was last heard of.
    Followed,
    /// Its outcome has gone to the printer.
    Ended(Status),
}

impl<'a> Run<'a> {
    pub fn new(plan: &'a Plan, nodes: &'a Nodes, courier: &'a Courier, printer: Printer) -> Result<Self, String> {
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
    pub async fn conclude(self, why: &str) -> Vec<Status> {
        let unfinished = format!("{why}; the job may still run, so try `job attach {}`", self.courier.job());
        let mut outcomes = Vec::new();
        for (node, stage) in self.nodes.identities.iter().zip(self.stages.take()) {
            match stage {
                Stage::Ended(status) => outcomes.push(status),
                Stage::Waiting if self.plan.any => {}
                Stage::Waiting => outcomes.push(self.printer.end(node, State::Skipped.into()).await),
                Stage::Sent => outcomes.push(self.printer.end(node, State::Unreachable.because(&unfinished)).await),
                Stage::Followed => outcomes.push(self.printer.end(node, State::Running.because(&unfinished)).await),
            }
        }
        outcomes
    }

    async fn roll_out(&self) {
        let mut rollout = Rollout::new(self.nodes.identities.len(), self.plan.batch, self.plan.max_failures);
        let mut running = FuturesUnordered::new();
        let mut detached = FuturesUnordered::new();
        loop {
            if !self.interrupt.is_cancelled() {
                running.extend(rollout.start().map(|place| self.serve(place)));
            }
            tokio::select! {
                Some(()) = detached.next() => {}
                served = running.next() => {
                    let Some((status, started)) = served else { break };
                    rollout.finish(self.plan.is_met_by(&status));
                    detached.extend(started.filter(|_| !status.state.is_over()).map(|job| self.stop_on_interrupt(job)));
                }
            }
        }
        if self.interrupt.is_cancelled() {
            detached.count().await;
        }
    }

    async fn stop_on_interrupt(&self, job: Remote<'_>) {
        self.interrupt.cancelled().await;
        // Its line has been printed already.
        let _ = job.stop().await;
    }

    /// Returns the outcome, and the job if this run has started it.
    async fn serve(&self, place: usize) -> (Status, Option<Remote<'a>>) {
        match self.deliver(place).await {
            Ok(delivery) => {
                let started = delivery.has_started.then_some(delivery.remote);
                (self.end(place, self.attend(delivery).await).await, started)
            }
            Err(miss) => (self.end(place, miss.into()).await, None),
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
        let delivery =
            Delivery::start(self.courier, &self.nodes.identities[place], signed_with, self.plan.mode).await?;
        if self.plan.mode == Mode::Follow && !matches!(self.plan.part, Part::List | Part::Steer(_)) {
            self.stages.borrow_mut()[place] = Stage::Followed;
        }
        Ok(delivery)
    }

    async fn end(&self, place: usize, status: Status) -> Status {
        self.stages.borrow_mut()[place] = Stage::Ended(status.clone());
        let status = self.printer.end(&self.nodes.identities[place], status).await;
        self.stages.borrow_mut()[place] = Stage::Ended(status.clone());
        status
    }

    async fn attend(&self, mut delivery: Delivery<'_>) -> Status {
        let Delivery { remote, has_started, .. } = delivery;
        let raw_mode = matches!(self.plan.part, Part::Terminal).then(RawMode::enter).flatten();
        let leaving = CancellationToken::new();
        let following = async {
            self.printer.begin(remote.node, has_started).await;
            loop {
                match delivery.next().await {
                    Output::Data(channel, data) => self.printer.output(remote.node, channel, data).await,
                    Output::Away(left) if raw_mode.is_some() => {
                        let notice = format!(
                            "\r\n[no word from the node; waiting {} s more; Enter ~ . leaves]\r\n",
                            left.as_secs()
                        );
                        self.printer.output(remote.node, Channel::Stderr, notice.into()).await;
                    }
                    Output::Away(_) => {}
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
            status = following => {
                // Ctrl-C may have come while a job was being detached.
                if has_started && self.interrupt.is_cancelled() && !status.state.is_over() {
                    let _ = remote.stop().await;
                }
                status
            }
            status = interrupted => status,
            () = leaving.cancelled() => {
                State::Running.because(format_args!("`job attach --tty {}` returns to it", self.courier.job()))
            }
            Err(reason) = self.pass_input(remote, has_started, raw_mode.as_ref().map(|_| &leaving)) => {
                // What has lost part of its input must not run on as if it had not.
                if has_started {
                    let _ = timeout(STOP_TIME, remote.stop()).await;
                }
                State::Failed.because(format_args!("the input has not got through: {reason}"))
            }
        }
    }

    /// `leaving` is there if a person is typing, and is set off by the keys that leave the terminal.
    async fn pass_input(
        &self,
        remote: Remote<'_>,
        has_started: bool,
        leaving: Option<&CancellationToken>,
    ) -> Result<(), String> {
        let passed = match &self.plan.part {
            Part::Pipe if has_started => remote.feed(self.stdin.pieces()).await,
            Part::Pipe => {
                let (node, job) = (remote.node, self.courier.job());
                let advice = "if it waits for more, end it with `job stop`";
                self.printer
                    .remark(format!("{node}: job {job} is an earlier command's, and gets no input; {advice}"))
                    .await;
                Ok(())
            }
            Part::Terminal => terminal::feed(remote, self.stdin.pieces(), leaving).await,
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
