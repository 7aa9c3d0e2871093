//! Who may call whom. The rules read only identities and tags.
//!
//! They are applied to a client once, which gives its [`Reach`]. Judging a call then compares two short lists.

use std::sync::Arc;

use super::selector::{Described, Selector};
use super::tags::Tags;

#[derive(Debug, Clone, PartialEq)]
pub struct AccessRule {
    pub from: Selector,
    pub to: Selector,
    /// Tags that both must have, each with one value.
    pub same: Vec<String>,
}

/// What no rule allows is refused.
#[derive(Debug, Clone, PartialEq)]
pub struct AccessRules {
    rules: Vec<AccessRule>,
    /// For each rule, the first with the same `to` and `same`. Many rules for one service then make one audience.
    first_alike: Vec<usize>,
}

/// The clients that one rule lets be called, and that agree in its `same` tags.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Audience {
    rule: usize,
    /// Of the `same` tags, joined by commas, which no value has.
    values: Arc<str>,
}

/// What the rules make of one client. Both lists are sorted.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Reach {
    pub may_call: Vec<Audience>,
    pub belongs_to: Vec<Audience>,
}

/// A client as a rule sees it.
#[derive(Clone, Copy)]
pub struct Tagged<'a> {
    pub identity: &'a str,
    pub tags: &'a Tags,
}

impl Described for Tagged<'_> {
    fn identity(&self) -> &str {
        self.identity
    }

    fn tags(&self) -> &Tags {
        self.tags
    }

    fn says(&self, _: &str) -> Option<&str> {
        None
    }
}

impl Reach {
    /// What every client has while there are no rules.
    pub fn unrestricted() -> Self {
        let everyone = Audience { rule: usize::MAX, values: Arc::default() };
        Self { may_call: vec![everyone.clone()], belongs_to: vec![everyone] }
    }

    pub fn allows_calling(&self, callee: &Self) -> bool {
        self.may_call.iter().any(|audience| callee.belongs_to.binary_search(audience).is_ok())
    }
}

impl AccessRules {
    pub fn new(rules: Vec<AccessRule>) -> Self {
        let first_alike = rules.iter().enumerate().map(|(index, rule)| {
            rules.iter().position(|other| other.to == rule.to && other.same == rule.same).unwrap_or(index)
        });
        Self { first_alike: first_alike.collect(), rules }
    }

    pub fn reach(&self, client: Tagged) -> Reach {
        let audiences = |side: fn(&AccessRule) -> &Selector| {
            let applying = (0..self.rules.len()).filter(|index| side(&self.rules[*index]).matches(&client));
            let mut audiences: Vec<_> = applying.filter_map(|index| self.audience(index, client.tags)).collect();
            audiences.sort();
            audiences.dedup();
            audiences.shrink_to_fit();
            audiences
        };
        Reach { may_call: audiences(|rule| &rule.from), belongs_to: audiences(|rule| &rule.to) }
    }

    /// `None` for a client that lacks one of the rule's `same` tags.
    fn audience(&self, index: usize, tags: &Tags) -> Option<Audience> {
        let values = self.rules[index].same.iter().map(|name| tags.get(name).map(String::as_str));
        let values = values.collect::<Option<Vec<_>>>()?.join(",");
        Some(Audience { rule: self.first_alike[index], values: values.into() })
    }

    /// For a callee that has no session, and so no reach.
    pub fn allows(&self, caller: &Reach, callee: Tagged) -> bool {
        self.rules_of(caller).any(|(audience, rule)| {
            let values = rule.same.iter().map(|name| callee.tags.get(name).map(String::as_str));
            values.zip(audience.values.split(',')).all(|(own, wanted)| own == Some(wanted)) && rule.to.matches(&callee)
        })
    }

    /// Whether the caller may call that identity whatever its tags are. Only then may it learn that there is none.
    pub fn allows_by_name(&self, caller: &Reach, identity: &str) -> bool {
        self.rules_of(caller).any(|(_, rule)| rule.same.is_empty() && rule.to.matches_by_name(identity))
    }

    /// Whether a wildcard such as `sv::web` could ever have an instance for the caller.
    pub fn allows_some_of(&self, caller: &Reach, wildcard: &str) -> bool {
        let stem = format!("{wildcard}::");
        self.rules_of(caller).any(|(_, rule)| rule.to.may_match_under(&stem))
    }

    fn rules_of<'a>(&'a self, caller: &'a Reach) -> impl Iterator<Item = (&'a Audience, &'a AccessRule)> {
        caller.may_call.iter().filter_map(|audience| Some((audience, self.rules.get(audience.rule)?)))
    }
}
