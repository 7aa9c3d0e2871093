//! Every rule, with its own types: backends, routes, paths, hints, scopes and identity headers. No I/O, no clock.

mod access;
pub mod address;
mod backend;
mod captures;
mod clean_path;
mod commands;
mod contexts;
mod gateway_address;
mod glob;
pub mod header_map;
pub mod headers;
mod hidden;
mod hints;
mod host;
mod local_names;
mod methods;
mod origin;
mod path_index;
mod path_rules;
mod proxy;
mod roles;
mod rollout;
mod route;
mod rule_list;
mod scopes;
mod select;
mod selection;
mod selector;
mod spiffe;
mod tags;
mod topics;

pub use access::{AccessRule, AccessRules, Audience, Reach, Tagged};
pub use address::{HttpUrl, Protocol, TunnelTarget, redact_url};
pub use backend::{
    Backend, BackendKind, BackendTlsFiles, HeaderMode, HealthCheck, HostHeader, HttpBackend, TunnelBackend,
};
pub use clean_path::CleanPath;
#[cfg(fuzzing)]
pub use clean_path::percent_decode;
pub use commands::{CommandPattern, WordPattern};
pub use contexts::{CONFIGURE_TOOL, FIXED_SECTIONS, JobContext, Wish, choose_context};
pub use gateway_address::{GatewayAddress, MOST_GATEWAY_ADDRESSES, Ways, list_of};
pub use hidden::hidden_backends;
pub use hints::HintRules;
pub use host::HostPattern;
pub use local_names::{LocalNames, REBOUND};
pub use methods::MethodRules;
pub use origin::Origin;
pub use path_rules::PathRules;
#[cfg(fuzzing)]
pub use proxy::Exemptions;
pub use proxy::{Proxy, ProxyChoice};
pub use roles::{Role, Roles, User, Verb};
pub use rollout::{Batch, Rollout};
pub use route::{Destination, OnBehalfOf, Principal, Route, Routed, check_captures, choose_route};
pub use scopes::Scopes;
pub use select::{Backends, Refusal, judge_http};
pub use selection::Selection;
pub use selector::{Described, Selector, is_simple};
pub use spiffe::{SpiffeRule, spiffe_identities};
pub use tags::{MAX_TAGS, TagChanges, Tags, check_tag_name, parse_tags};
pub use topics::{TopicRules, canonical_topic, is_identity, valid_segment};

#[cfg(test)]
mod tests;
