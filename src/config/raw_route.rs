//! A route as it is written, in the `initiator` section and in `portal`. The comments are the schema's descriptions.

use schemars::JsonSchema;
use serde::Deserialize;

use super::units::Time;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Route {
    /// A pattern for the Host header. Default: every host.
    pub host: String,
    /// A path pattern, as in allow_paths. Default: every path, and CONNECT.
    pub path: String,
    /// Where matching requests go. $1 is what the first * of host matched. At an initiator, the default is target.topic.
    pub topic: String,
    /// The backend to ask for. Default: the terminator chooses.
    pub backend_name: String,
    /// The grant to act under.
    pub on_behalf_of: Option<OnBehalfOf>,
    /// Keep to one instance for as long as that one serves. Default: the target's without a topic, else false.
    pub sticky: Option<bool>,
    /// Default: the target's without a topic, else the section's timeout_ms. It may be unlimited.
    pub timeout_ms: Time,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct OnBehalfOf {
    /// A grant delegated to this identity. Required.
    pub grant_id: String,
    /// The grant's subject. A portal's route may leave it out, and then acts for the user.
    pub subject: Principal,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Principal {
    /// Such as user. Required.
    pub principal_type: String,
    /// The principal's id. Required.
    pub principal_id: String,
}
