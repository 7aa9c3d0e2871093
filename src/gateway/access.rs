//! The access rules in force, and what they make of each client.

use std::sync::Arc;

use foldhash::HashMap;

use super::client::Client;
use crate::fleet::Gatekeeper;
use crate::policy::{AccessRules, Reach, Tagged};

pub struct Access {
    /// `None` lets everyone call everyone.
    rules: Option<Arc<AccessRules>>,
    /// Empty while there are no rules, so that they cost nothing.
    reaches: HashMap<u64, Arc<Reach>>,
    unrestricted: Arc<Reach>,
    nothing: Arc<Reach>,
}

impl Access {
    pub fn new(rules: Option<Arc<AccessRules>>) -> Self {
        Self {
            rules,
            reaches: HashMap::default(),
            unrestricted: Arc::new(Reach::unrestricted()),
            nothing: Arc::default(),
        }
    }

    pub fn rules(&self) -> Option<&Arc<AccessRules>> {
        self.rules.as_ref()
    }

    pub fn add(&mut self, client: &Client, gatekeeper: &Gatekeeper) {
        if let Some(rules) = &self.rules {
            let tags = gatekeeper.tags_of(client.admission.as_ref());
            let reach = rules.reach(Tagged { identity: &client.topic, tags: &tags });
            self.reaches.insert(client.number, Arc::new(reach));
        }
    }

    pub fn remove(&mut self, client: &Client) {
        self.reaches.remove(&client.number);
    }

    pub fn reach(&self, client: &Client) -> &Arc<Reach> {
        match self.rules {
            Some(_) => self.reaches.get(&client.number).unwrap_or(&self.nothing),
            None => &self.unrestricted,
        }
    }

    pub fn allows(&self, caller: &Client, callee: &Client) -> bool {
        self.rules.is_none() || self.reach(caller).allows_calling(self.reach(callee))
    }

    /// Whether the caller may be told that an identity is not connected. Otherwise it is refused, as if it were.
    pub fn shows_absence_of(&self, identity: &str, caller: &Client, gatekeeper: &Gatekeeper) -> bool {
        let Some(rules) = &self.rules else { return true };
        match gatekeeper.enrolled_tags(identity) {
            Some(tags) => rules.allows(self.reach(caller), Tagged { identity, tags: &tags }),
            None => rules.allows_by_name(self.reach(caller), identity),
        }
    }

    /// The same for a wildcard. It goes by the rules alone, and so says nothing of others' instances.
    pub fn shows_absence_under(&self, wildcard: &str, caller: &Client) -> bool {
        self.rules.as_ref().is_none_or(|rules| rules.allows_some_of(self.reach(caller), wildcard))
    }
}
