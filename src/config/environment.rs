//! Variables that replace what the file says.

use super::problem::{At, Origin};
use super::raw::{Addresses, File};

const ADDRESS: &str = "AETHER_ADDRESS";
const SPIFFE_SOCKET: &str = "SPIFFE_ENDPOINT_SOCKET";

/// Looks up an environment variable.
pub type Env<'a> = &'a dyn Fn(&str) -> Option<String>;

pub fn apply(file: &mut File, env: Env, root: &At) {
    // A token alone does not turn enrollment on: that needs a state folder.
    let enrollment = file.gateway.enrollment.as_mut();
    let token = enrollment.map(|section| ("AETHER_ENROLLMENT_TOKEN", "gateway.enrollment.token", &mut section.token));
    let overrides = [
        ("AETHER_API_KEY", "gateway.api_key", &mut file.gateway.api_key),
        ("AETHER_TASK_TOKEN", "gateway.task_token", &mut file.gateway.task_token),
        ("AETHER_TENANT_ID", "tenant_id", &mut file.tenant_id),
        ("AETHER_LOG_LEVEL", "logging.level", &mut file.logging.level),
        ("PROXY_SIDECAR_LISTEN", "initiator.listen.bind", &mut file.initiator.listen.bind),
        ("PROXY_SIDECAR_TARGET", "initiator.target.topic", &mut file.initiator.target.topic),
        ("PROXY_SIDECAR_RELAY_LISTEN", "relay.listen", &mut file.relay.listen),
    ];
    for (variable, key, value) in overrides.into_iter().chain(token) {
        if let Some(given) = env(variable).filter(|given| !given.trim().is_empty()) {
            *value = given;
            root.key(key).set_origin(Origin::Variable(variable));
        }
    }
    if let Some(given) = env(ADDRESS).filter(|given| !given.trim().is_empty()) {
        file.gateway.address = match given.split_once(',').filter(|_| !given.starts_with("unix:")) {
            Some(_) => Addresses::List(given.split(',').map(str::to_owned).collect()),
            None => Addresses::One(given),
        };
        root.key("gateway.address").replace_origin(Origin::Variable(ADDRESS));
    }
    if file.gateway.tls.spiffe_socket.trim() == "env" && !file.gateway.insecure {
        let at = root.key("gateway.tls.spiffe_socket");
        let unset = format!("the variable {SPIFFE_SOCKET} is not set; set it, or write the socket as unix:///path");
        let socket = at.accept(env(SPIFFE_SOCKET).filter(|socket| !socket.trim().is_empty()).ok_or(unset));
        file.gateway.tls.spiffe_socket = socket.unwrap_or_default();
        at.set_origin(Origin::Variable(SPIFFE_SOCKET));
    }
}
