//! Checks the raw values, fills in defaults and compiles patterns.
//!
//! A part that has an error is reported and left out, so that the rest is still checked. The result is then not used.

mod amounts;
mod backend;
mod embedded_gateway;
mod executor;
mod gateway;
mod initiator;
mod listeners;
mod local_names;
mod portal;
mod relay;
mod routes;
mod terminator;
mod values;
mod ways;

use std::sync::Arc;
use std::time::Duration;

use tracing::Level;

use self::amounts::{count, size, time};
use self::listeners::Listeners;
use self::values::{exact, given, path, required_exact};
use super::environment::Env;
use super::model::{Config, Limits, LogFormat, Logging, Purpose, Service};
use super::problem::At;
use super::raw;
use crate::policy::valid_segment;

/// One largest frame must fit.
const MIN_BUFFER: usize = crate::wire::MAX_ENVELOPE;
const MAX_THREADS: usize = 256;

pub fn config(file: &raw::File, purpose: Purpose, env: Env, root: &At) -> Config {
    check_something_runs(file, purpose, root);
    if purpose == Purpose::Run {
        warn_of_forgotten_switches(file, root);
    }
    let listeners = &mut Listeners::default();
    let (terminator, initiator, relay) = (&file.terminator, &file.initiator, &file.relay);
    let embedded = &file.embedded_gateway;
    let mut config = Config {
        gateway: dials_a_gateway(file, purpose)
            .then(|| gateway::resolve(&file.gateway, &file.service, env, &root.key("gateway"))),
        service: service(file, purpose, &root.key("service")),
        tenant_id: values::header_text(&root.key("tenant_id"), &file.tenant_id),
        logging: logging(&file.logging, &root.key("logging")),
        terminator: terminator.enabled.then(|| Arc::new(terminator::resolve(terminator, &root.key("terminator")))),
        initiator: initiator
            .enabled
            .then(|| Arc::new(initiator::resolve(initiator, &root.key("initiator"), listeners))),
        relay: relay.enabled.then(|| relay::resolve(relay, &root.key("relay"), listeners)).flatten().map(Arc::new),
        executor: executor::resolve(file, root).map(Arc::new),
        portal: file
            .portal
            .enabled
            .then(|| portal::resolve(&file.portal, env, &root.key("portal"), listeners))
            .flatten()
            .map(Arc::new),
        embedded_gateway: embedded
            .enabled
            .then(|| Arc::new(embedded_gateway::resolve(embedded, &root.key("embedded_gateway"), listeners))),
        admin_listen: given(&file.admin.listen).and_then(|text| listeners.tcp(&root.key("admin.listen"), text)),
        local_names: Arc::default(),
        audit_path: path(&file.audit.path),
        drain_timeout: time(&root.key("shutdown.drain_timeout_ms"), &file.shutdown.drain_timeout_ms)
            .unwrap_or(Duration::from_secs(25)),
        limits: limits(&file.limits, &root.key("limits")),
        threads: threads(&file.runtime, &root.key("runtime.threads")),
        secret_variables: root.secret_variables(),
    };
    config.local_names =
        Arc::new(local_names::resolve(&initiator.allow_hosts, &config, &root.key("initiator.allow_hosts")));
    portal::warn_of_advertised(&config, &root.key("embedded_gateway.enrollment.advertise"));
    config
}

fn has_surface(file: &raw::File) -> bool {
    file.terminator.enabled
        || file.initiator.enabled
        || file.relay.enabled
        || file.executor.enabled
        || file.portal.enabled
}

/// An enrolled node runs without a surface too, to be seen in the directory.
fn is_a_client(file: &raw::File) -> bool {
    has_surface(file) || (file.gateway.enrollment.is_some() && !file.embedded_gateway.enabled)
}

fn check_something_runs(file: &raw::File, purpose: Purpose, root: &At) {
    let unbuilt = [("tenant_relay", &file.tenant_relay), ("aggregator", &file.aggregator)];
    for (name, _) in unbuilt.iter().filter(|(_, section)| section.enabled) {
        root.key(name).key("enabled").error(format_args!("{name} is not built yet, and so not supported; turn it off"));
    }
    if purpose == Purpose::Connect || is_a_client(file) {
        return;
    }
    if !file.embedded_gateway.enabled {
        root.error(
            "no surface is enabled; set enabled: true under terminator, initiator, relay, executor, portal or embedded_gateway",
        );
    } else if given(&file.embedded_gateway.listen).is_none() {
        root.key("embedded_gateway.listen").error("nothing could reach this gateway; set this, or enable a surface");
    }
}

fn warn_of_forgotten_switches(file: &raw::File, root: &At) {
    // With nothing enabled, an error says so.
    if !is_a_client(file) && !file.embedded_gateway.enabled {
        return;
    }
    let sections = [
        ("terminator", !file.terminator.backends.is_empty()),
        ("initiator", has_destination(&file.initiator)),
        ("relay", given(&file.relay.listen).is_some()),
        ("executor", !file.executor.contexts.is_empty()),
        ("portal", given(&file.portal.listen).is_some()),
        ("embedded_gateway", given(&file.embedded_gateway.listen).is_some()),
    ];
    for (name, is_filled_in) in sections {
        let switch = root.key(name).key("enabled");
        if is_filled_in && root.key(name).is_written() && !switch.is_written() {
            switch.warn(format_args!("this is missing, so the {name} does not run; write enabled: true, or false"));
        }
    }
}

fn has_destination(initiator: &raw::Initiator) -> bool {
    given(&initiator.target.topic).is_some() || !initiator.routes.is_empty() || !initiator.forwards.is_empty()
}

fn dials_a_gateway(file: &raw::File, purpose: Purpose) -> bool {
    let named = file.gateway.address.is_given() || file.gateway.enrollment.is_some();
    let embedded = &file.embedded_gateway;
    match purpose {
        Purpose::Run => is_a_client(file) && (named || !embedded.enabled),
        Purpose::Connect => named || !embedded.enabled || given(&embedded.listen).is_none(),
    }
}

fn service(file: &raw::File, purpose: Purpose, at: &At) -> Option<Service> {
    let raw::Service { workspace, implementation, specifier } = &file.service;
    let written = [workspace, implementation, specifier].into_iter().any(|part| given(part).is_some());
    if file.gateway.enrollment.is_some() {
        if given(workspace).or(given(implementation)).is_some() {
            at.warn("this is ignored, since the enrollment token names the identity; keep only specifier, which is read for a group's token");
        }
        return None;
    }
    let needed = file.terminator.enabled || file.relay.enabled || file.executor.enabled;
    let used = needed || file.initiator.enabled || file.portal.enabled || purpose == Purpose::Connect;
    if !(needed || used && written) {
        return None;
    }
    let segment = |key, text: &str| {
        if !valid_segment(text) {
            at.key(key).error(format_args!(
                "{text:?} cannot be part of a topic; use at most 128 bytes, without ::, *, >, spaces or controls"
            ));
        }
        text.to_owned()
    };
    let named = |key, text, what| segment(key, required_exact(&at.key(key), text, what).unwrap_or_default());
    Some(Service {
        workspace: segment("workspace", exact(&at.key("workspace"), workspace)),
        implementation: named("implementation", implementation, "the service's name, such as billing"),
        specifier: named("specifier", specifier, "this instance's name, such as default"),
    })
}

/// Aether's sidecar starts whatever these say, so a strange value is only a warning.
fn logging(raw: &raw::Logging, at: &At) -> Logging {
    let level = match raw.level.trim().to_ascii_lowercase().as_str() {
        "debug" => Level::DEBUG,
        "" | "info" => Level::INFO,
        "warn" | "warning" => Level::WARN,
        "error" => Level::ERROR,
        other => {
            at.key("level").warn(format_args!("{other:?} is taken as info; write debug, info, warn or error"));
            Level::INFO
        }
    };
    let format = match raw.format.trim().to_ascii_lowercase().as_str() {
        "" | "auto" => LogFormat::Auto,
        "console" => LogFormat::Console,
        "json" => LogFormat::Json,
        other => {
            at.key("format").warn(format_args!("{other:?} is taken as json; write auto, console or json"));
            LogFormat::Json
        }
    };
    Logging { level, format }
}

fn limits(raw: &raw::Limits, at: &At) -> Limits {
    let default = Limits::default();
    let buffer_bytes = size(&at.key("buffer_bytes"), &raw.buffer_bytes).unwrap_or(default.buffer_bytes);
    if buffer_bytes < MIN_BUFFER {
        at.key("buffer_bytes").error(format_args!("{buffer_bytes} cannot hold one frame; write {MIN_BUFFER} or more"));
    }
    Limits {
        buffer_bytes,
        max_requests: count(&at.key("max_requests"), raw.max_requests).unwrap_or(default.max_requests),
        max_tunnels: count(&at.key("max_tunnels"), raw.max_tunnels).unwrap_or(default.max_tunnels),
        tunnel_resume_grace: time(&at.key("tunnel_resume_grace_ms"), &raw.tunnel_resume_grace_ms)
            .unwrap_or(default.tunnel_resume_grace),
    }
}

fn threads(raw: &raw::Runtime, at: &At) -> usize {
    let threads = count(at, raw.threads).unwrap_or(1);
    if threads > MAX_THREADS {
        at.error(format_args!("{threads} is too many; write the number of cores to use, up to {MAX_THREADS}"));
    }
    threads
}
