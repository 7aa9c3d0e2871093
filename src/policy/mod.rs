//! Paths, hints, scopes and identity headers. No I/O.

#[derive(Debug, Clone, PartialEq)]
pub struct HintRules;
#[derive(Debug, Clone, PartialEq)]
pub struct HostPattern;
#[derive(Debug, Clone, PartialEq)]
pub struct MethodRules;
#[derive(Debug, Clone, PartialEq)]
pub struct PathRules;
#[derive(Debug, Clone, PartialEq)]
pub struct Scopes;
#[derive(Debug, Clone, PartialEq)]
pub struct TopicRules;
