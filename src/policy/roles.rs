//! The portal's roles: which people may do what at which services.

use super::commands::WordPattern;
use super::topics::TopicRules;

/// A person, as their provider describes them.
#[derive(Debug, Clone, PartialEq)]
pub struct User {
    pub name: String,
    pub groups: Vec<String>,
}

impl User {
    /// The memory that it takes.
    pub fn weight(&self) -> usize {
        let texts = self.groups.iter().chain([&self.name]);
        texts.map(|text| text.len() + 2 * size_of::<String>()).sum()
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Verb {
    Http,
    Connect,
    Terminal,
}

impl Verb {
    pub const ALL: [Self; 3] = [Self::Http, Self::Connect, Self::Terminal];

    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Connect => "connect",
            Self::Terminal => "terminal",
        }
    }
}

/// It is for those whom `users` matches, and for the members of any of `groups`.
#[derive(Debug, Clone, PartialEq)]
pub struct Role {
    pub users: Vec<WordPattern>,
    pub groups: Vec<WordPattern>,
    pub topics: TopicRules,
    pub verbs: Vec<Verb>,
}

impl Role {
    pub fn opens(&self, verb: Verb, topic: &str) -> bool {
        self.verbs.contains(&verb) && self.topics.matches(topic)
    }

    fn is_for(&self, user: &User) -> bool {
        let has_member = |pattern: &WordPattern| user.groups.iter().any(|group| pattern.matches(group));
        self.users.iter().any(|pattern| pattern.matches(&user.name)) || self.groups.iter().any(has_member)
    }
}

/// What none of them allows is refused.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Roles(pub Vec<Role>);

impl Roles {
    pub fn allow(&self, user: &User, verb: Verb, topic: &str) -> bool {
        self.0.iter().any(|role| role.opens(verb, topic) && role.is_for(user))
    }

    pub fn know(&self, user: &User) -> bool {
        self.0.iter().any(|role| role.is_for(user))
    }

    /// The topics of each role that gives `user` the verb.
    pub fn topics(&self, user: &User, verb: Verb) -> Vec<&TopicRules> {
        let roles = self.0.iter().filter(|role| role.verbs.contains(&verb) && role.is_for(user));
        roles.map(|role| &role.topics).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn role(users: &[&str], groups: &[&str], topic: &str, verb: Verb) -> Role {
        let patterns = |texts: &[&str]| texts.iter().map(|text| WordPattern::new(text).unwrap()).collect();
        let topics = TopicRules::new(&[topic]).unwrap();
        Role { users: patterns(users), groups: patterns(groups), topics, verbs: vec![verb] }
    }

    #[test]
    fn one_role_must_have_the_person_the_verb_and_the_topic() {
        let roles = Roles(vec![
            role(&["*@example.com"], &[], "sv::wiki", Verb::Http),
            role(&["root"], &["dba"], "sv::db::*", Verb::Connect),
        ]);
        for (name, group, verb, topic, is_allowed) in [
            ("ann@example.com", "", Verb::Http, "sv::wiki", true),
            ("ann@example.com.other.example", "", Verb::Http, "sv::wiki", false),
            ("ann@example.com", "dba", Verb::Http, "sv::db::1", false),
            ("ann@example.com", "dba", Verb::Connect, "sv::wiki", false),
            ("bob", "dba", Verb::Connect, "sv::db::1", true),
            ("root", "", Verb::Connect, "sv::db::1", true),
            ("dba", "root", Verb::Connect, "sv::db::1", false),
            ("bob", "dba", Verb::Terminal, "sv::db::1", false),
        ] {
            let user = User { name: name.into(), groups: vec![group.into()] };
            assert_eq!(roles.allow(&user, verb, topic), is_allowed, "{name} in {group}, {verb:?} on {topic}");
        }
    }
}
