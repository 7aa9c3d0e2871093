//! Paths, hints, scopes and identity headers. No I/O.

mod clean_path;
mod glob;
pub mod headers;
mod hints;
mod host;
mod methods;
mod path_rules;
mod rule_list;
mod scopes;
mod select;
mod topics;

pub use clean_path::{CleanPath, percent_decode};
pub use hints::HintRules;
pub use host::HostPattern;
pub use methods::MethodRules;
pub use path_rules::PathRules;
pub use scopes::Scopes;
pub use select::{Refusal, judge_http, route, select_http, select_tunnel};
pub use topics::{TopicRules, canonical_topic, valid_segment};

#[cfg(test)]
mod tests;
