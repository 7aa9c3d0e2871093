//! Which instance a call to a wildcard goes to: another after a failed dial, and the same again when it is sticky.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::failure::{Failure, FailureKind, MOST_TRIES};
use crate::flow::Peer;
use crate::limits::lock;
use crate::link::{Link, Stream};
use crate::observe::Surface;
use crate::wire::topic;

/// One of our terminators has said something well within this time, however slow its backend is.
const SILENCE: Duration = Duration::from_millis(750);
/// With `$1` in a route, clients choose the topics.
const MOST_CHOICES: usize = 10_000;

/// What each sticky wildcard stands for at present.
pub struct Replicas {
    surface: Surface,
    choices: Mutex<HashMap<String, Choice>>,
}

enum Choice {
    /// A first call is on its way. The others wait until its sender is dropped.
    Pending(watch::Receiver<()>),
    Instance(String),
    /// The terminators do not name themselves.
    Unnamed,
}

/// One call's search for an instance that takes it.
pub struct Search<'a> {
    replicas: &'a Replicas,
    topic: &'a str,
    is_wildcard: bool,
    is_sticky: bool,
    timeout: Duration,
    /// No try starts that is likely to end after this. It runs from the first, since a body may be slow to collect.
    deadline: Instant,
    tries: u32,
    tried_at: Instant,
    role: Role,
    detour: Option<Detour>,
}

/// A search for another instance after the chosen one failed a dial. The choice stands meanwhile, since the fault may
/// lie with a backend that is down everywhere, and that other calls do not need.
struct Detour {
    from: String,
    finding: Finding,
}

enum Finding {
    Nothing,
    /// The latest try ran nowhere either.
    NoBetter,
    Instance(String),
}

enum Role {
    /// The gateway chooses.
    Free,
    /// The gateway chooses, and other calls wait to hear whom.
    First {
        _waiters: watch::Sender<()>,
    },
    Following {
        instance: String,
        stream: Option<Arc<Stream>>,
    },
}

impl Replicas {
    pub fn new(surface: Surface) -> Self {
        Self { surface, choices: Mutex::default() }
    }

    pub fn search<'a>(&'a self, topic: &'a str, sticky: bool, timeout: Duration) -> Search<'a> {
        let is_wildcard = topic.starts_with("sv::") && topic::pool(topic).is_none();
        let now = Instant::now();
        Search {
            replicas: self,
            topic,
            is_wildcard,
            is_sticky: sticky && is_wildcard,
            timeout,
            deadline: now,
            tries: 0,
            tried_at: now,
            role: Role::Free,
            detour: None,
        }
    }

    /// The role of a new call, or what it must wait for first.
    fn role(&self, topic: &str) -> Result<Role, watch::Receiver<()>> {
        let mut choices = lock(&self.choices);
        match choices.get(topic) {
            Some(Choice::Pending(first)) => Err(first.clone()),
            Some(Choice::Instance(instance)) => Ok(Role::Following { instance: instance.clone(), stream: None }),
            Some(Choice::Unnamed) => Ok(Role::Free),
            None if choices.len() >= MOST_CHOICES => Ok(Role::Free),
            None => {
                let (sender, receiver) = watch::channel(());
                choices.insert(topic.into(), Choice::Pending(receiver));
                Ok(Role::First { _waiters: sender })
            }
        }
    }

    fn forget_if(&self, topic: &str, is_stale: impl FnOnce(&Choice) -> bool) {
        let mut choices = lock(&self.choices);
        if choices.get(topic).is_some_and(is_stale) {
            choices.remove(topic);
        }
    }
}

impl Choice {
    fn is(&self, instance: &str) -> bool {
        matches!(self, Self::Instance(chosen) if chosen == instance)
    }
}

impl Search<'_> {
    pub fn is_wildcard(&self) -> bool {
        self.is_wildcard
    }

    /// Whether this try should ask the terminator for its name.
    pub fn wants_instance(&self) -> bool {
        self.is_sticky && !matches!(self.role, Role::Following { .. })
    }

    /// The topic for the next try.
    pub async fn next_topic(&mut self, link: &Link) -> Result<String, Failure> {
        if self.tries == 0 {
            self.deadline = Instant::now() + self.timeout;
        }
        if self.is_sticky {
            self.role = Box::pin(self.take_role(link)).await?;
            match (&self.role, &self.detour) {
                (Role::Following { instance, .. }, Some(detour)) if *instance == detour.from => self.role = Role::Free,
                _ => self.detour = None,
            }
        }
        self.tried_at = Instant::now();
        self.tries += 1;
        Ok(match &self.role {
            Role::Following { instance, .. } => instance.clone(),
            _ => self.topic.into(),
        })
    }

    async fn take_role(&self, link: &Link) -> Result<Role, Failure> {
        // Otherwise each call would wait for the link in turn, as the first.
        link.up().await?;
        loop {
            match self.replicas.role(self.topic) {
                Ok(role) => return Ok(role),
                Err(mut first) => {
                    if timeout_at(self.deadline, first.changed()).await.is_err() {
                        let section = self.replicas.surface.name();
                        let reason = format!("no instance of {} answered in time ({section}.timeout_ms)", self.topic);
                        return Err(FailureKind::Timeout.because(reason));
                    }
                }
            }
        }
    }

    /// Names the exchange of this try, so that its silence can be noticed.
    pub fn follow(&mut self, exchange: &Arc<Stream>) {
        if let Role::Following { stream, .. } = &mut self.role {
            *stream = Some(exchange.clone());
        }
    }

    /// Takes the name that the terminator gave, or its lack of one.
    pub fn learn(&mut self, instance: Option<String>) {
        if !self.wants_instance() {
            return;
        }
        // A terminator must not be able to draw the calls to another service.
        let instance = instance.filter(|instance| topic::pool(instance) == Some(self.topic));
        if let Some(detour) = &mut self.detour {
            detour.finding = instance.map_or(Finding::Nothing, Finding::Instance);
            return;
        }
        let mut choices = lock(&self.replicas.choices);
        let is_first = matches!(self.role, Role::First { .. });
        if let Some(choice) = choices.get_mut(self.topic).filter(|choice| is_first || matches!(choice, Choice::Unnamed))
        {
            *choice = instance.clone().map_or(Choice::Unnamed, Choice::Instance);
        }
        self.role = instance.map_or(Role::Free, |instance| Role::Following { instance, stream: None });
    }

    /// Ends a try that failed, and says whether to make another.
    pub fn may_retry(&mut self, failure: &Failure, ran_nowhere: bool) -> bool {
        let was_following = matches!(self.role, Role::Following { .. });
        let ran_nowhere = ran_nowhere || (was_following && failure.found_no_peer());
        if let Role::Following { instance, .. } = &self.role
            && ran_nowhere
            && failure.kind == FailureKind::DialFailed
        {
            self.detour = Some(Detour { from: instance.clone(), finding: Finding::Nothing });
            self.role = Role::Free;
        } else if let Some(detour) = self.detour.as_mut().filter(|_| ran_nowhere) {
            detour.finding = Finding::NoBetter;
        }
        self.end_try(ran_nowhere || failure.lost_its_peer());
        let now = Instant::now();
        self.is_wildcard && ran_nowhere && self.tries < MOST_TRIES && now + (now - self.tried_at) < self.deadline
    }

    fn end_try(&mut self, has_stopped_serving: bool) {
        match std::mem::replace(&mut self.role, Role::Free) {
            Role::Free => {}
            Role::First { _waiters } => {
                self.replicas.forget_if(self.topic, |choice| matches!(choice, Choice::Pending(_)))
            }
            Role::Following { instance, stream } => {
                // Aether says nothing of an instance that has left.
                let is_silent = stream.is_some_and(|stream| stream.peer() != Peer::Ours);
                if has_stopped_serving || (is_silent && self.tried_at.elapsed() >= SILENCE) {
                    self.replicas.forget_if(self.topic, |choice| choice.is(&instance));
                }
            }
        }
    }

    fn end_detour(&mut self) {
        let Some(Detour { from, finding }) = self.detour.take() else { return };
        match finding {
            Finding::NoBetter => {}
            Finding::Nothing => self.replicas.forget_if(self.topic, |choice| choice.is(&from)),
            Finding::Instance(instance) => {
                if let Some(choice) = lock(&self.replicas.choices).get_mut(self.topic).filter(|choice| choice.is(&from))
                {
                    *choice = Choice::Instance(instance);
                }
            }
        }
    }
}

impl Drop for Search<'_> {
    fn drop(&mut self) {
        self.end_try(false);
        self.end_detour();
    }
}
