//! Topics: the names of principals, such as `sv::impl::spec`.

/// Empty for a principal that has none, such as a service.
pub fn workspace(topic: &str) -> &str {
    let mut segments = topic.split("::");
    match segments.next() {
        Some("ag" | "tu" | "ta") => segments.next().unwrap_or_default(),
        _ => "",
    }
}

/// The principal's type, as the identity headers spell it.
pub fn principal_type(topic: &str) -> &'static str {
    match topic.split("::").next() {
        Some("ag") => "Agent",
        Some("tu" | "ta") => "Task",
        Some("us") => "User",
        Some("br") => "Bridge",
        Some("orc") => "Orchestrator",
        Some("wfe") => "WorkflowEngine",
        Some("metrics") => "MetricsBridge",
        _ => "Service",
    }
}

/// The principal's id: a user's is the same in every window.
pub fn principal_id(topic: &str) -> &str {
    topic.strip_prefix("us::").and_then(|rest| rest.split("::").next()).unwrap_or(topic)
}

/// The wildcard that covers a service instance: `sv::impl` for `sv::impl::spec`.
pub fn pool(topic: &str) -> Option<&str> {
    // It runs for each request, and a search for a string is slow to set up.
    let implementation = topic.strip_prefix("sv::")?.as_bytes().windows(2).position(|pair| pair == b"::")?;
    Some(&topic[.."sv::".len() + implementation])
}
