//! One timer for all the deadlines of a link's exchanges, so that an exchange needs no task of its own.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::limits::lock;

/// Deadlines are rounded up to this, so that many share one wake-up.
const GRAIN_MS: u64 = 5;

pub trait Alarm: Send + Sync {
    fn ring(self: Arc<Self>, now: Instant);
}

/// Names one planned alarm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    tick: u64,
    serial: u64,
}

#[derive(Default)]
struct Plan {
    alarms: BTreeMap<Ticket, Weak<dyn Alarm>>,
    /// Alarms in the order of their ticks. Most are gone before they are due.
    queue: VecDeque<(u64, Weak<dyn Alarm>)>,
    serial: u64,
    /// When `run` will next look.
    wakes_at: Option<u64>,
}

pub struct Timers {
    origin: Instant,
    plan: Mutex<Plan>,
    sooner: Notify,
}

impl Timers {
    pub fn new() -> Self {
        Self { origin: Instant::now(), plan: Mutex::default(), sooner: Notify::new() }
    }

    /// Makes sure that `alarm` rings by `at`. An earlier plan is left alone, since ringing early is harmless.
    pub fn ring_by(&self, at: Instant, ticket: &mut Option<Ticket>, alarm: impl FnOnce() -> Weak<dyn Alarm>) {
        let tick = self.tick(at);
        if ticket.is_some_and(|planned| planned.tick <= tick) {
            return;
        }
        let mut plan = lock(&self.plan);
        plan.serial += 1;
        let fresh = Ticket { tick, serial: plan.serial };
        if let Some(old) = ticket.replace(fresh) {
            plan.alarms.remove(&old);
        }
        plan.alarms.insert(fresh, alarm());
        self.wake_by(tick, &mut plan);
    }

    /// Rings once, after all that were queued before. It needs no ticket, so it suits work that is likely to end sooner.
    pub fn ring_in_turn(&self, at: Instant, alarm: Weak<dyn Alarm>) {
        let tick = self.tick(at);
        let mut plan = lock(&self.plan);
        while plan.queue.pop_front_if(|(_, alarm)| alarm.strong_count() == 0).is_some() {}
        plan.queue.push_back((tick, alarm));
        self.wake_by(tick, &mut plan);
    }

    fn wake_by(&self, tick: u64, plan: &mut Plan) {
        if plan.wakes_at.is_none_or(|planned| tick < planned) {
            plan.wakes_at = Some(tick);
            self.sooner.notify_one();
        }
    }

    pub fn cancel(&self, ticket: &mut Option<Ticket>) {
        if let Some(ticket) = ticket.take() {
            lock(&self.plan).alarms.remove(&ticket);
        }
    }

    pub async fn run(&self) -> ! {
        loop {
            let now = Instant::now();
            let (due, wakes_at) = self.take_due(now);
            for alarm in due.iter().filter_map(Weak::upgrade) {
                alarm.ring(now);
            }
            match wakes_at {
                Some(tick) => {
                    let _ = tokio::time::timeout_at(self.time(tick), self.sooner.notified()).await;
                }
                None => self.sooner.notified().await,
            }
        }
    }

    /// The alarms that are due, and the tick of the next.
    fn take_due(&self, now: Instant) -> (Vec<Weak<dyn Alarm>>, Option<u64>) {
        let mut plan = lock(&self.plan);
        let mut due = Vec::new();
        while let Some(first) = plan.alarms.first_entry().filter(|first| self.time(first.key().tick) <= now) {
            due.push(first.remove());
        }
        while let Some((_, alarm)) = plan.queue.pop_front_if(|(tick, _)| self.time(*tick) <= now) {
            due.push(alarm);
        }
        let planned = plan.alarms.keys().next().map(|ticket| ticket.tick);
        plan.wakes_at = planned.into_iter().chain(plan.queue.front().map(|(tick, _)| *tick)).min();
        (due, plan.wakes_at)
    }

    fn tick(&self, at: Instant) -> u64 {
        at.saturating_duration_since(self.origin).as_millis() as u64 / GRAIN_MS + 1
    }

    fn time(&self, tick: u64) -> Instant {
        self.origin + Duration::from_millis(tick * GRAIN_MS)
    }
}
