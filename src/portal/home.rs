//! The portal's own pages, for someone who has logged in: their nodes, and the verb `terminal`.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode, Uri};

use super::denial::Denial;
use super::page::{self, Home, Nodes, Row};
use super::sessions::Session;
use super::terminal::{self, Terminal, Wish};
use super::visit::Visit;
use super::{command_line, proxy, upgrades};
use crate::config::{Destination, Executor};
use crate::fleet::NodeState;
use crate::outbound::Course;
use crate::policy::{Selection, TopicRules, User, Verb, canonical_topic, is_identity};

const TERMINALS: &str = "/.portal/terminals";
const MOST_SHOWN: usize = 200;

pub async fn serve(visit: &mut Visit<'_>, session: Session) -> Result<Response<Bytes>, Denial> {
    let (method, uri) = (visit.request.method.clone(), visit.request.uri.clone());
    let of_terminal = uri.path().strip_prefix(TERMINALS).and_then(|rest| rest.strip_prefix('/'));
    match (method, uri.path(), of_terminal) {
        (Method::GET | Method::HEAD, "/", _) => Ok(first_page(visit, &session).await),
        (Method::GET | Method::POST, command_line::LEND, _) => command_line::lend(visit, &session),
        (Method::POST, TERMINALS, _) => open_terminal(visit, session),
        (Method::GET, _, Some(rest)) => match rest.strip_suffix("/socket") {
            Some(id) => view_terminal(visit, find_terminal(visit, &session, id)?),
            None => Ok(page::terminal(&session.user, &find_terminal(visit, &session, rest)?.node)),
        },
        (Method::GET, path, _) => page::asset(path, &visit.request.headers).ok_or_else(no_such_page),
        _ => Err(no_such_page()),
    }
}

fn no_such_page() -> Denial {
    let reason = "the portal has no such page, and no backend is served on its own host";
    Denial::new(StatusCode::NOT_FOUND, reason).starting_over_at("/".into())
}

async fn first_page(visit: &Visit<'_>, session: &Session) -> Response<Bytes> {
    let selector = visit.query("on").unwrap_or_default();
    let shells = visit.shared.terminals.of_session(session.number);
    page::home(&Home {
        user: &session.user,
        apps: apps(visit, &session.user),
        shells: shells.iter().map(|shell| (terminal_path(shell), shell.node.as_str())).collect(),
        nodes: nodes(visit, &session.user, selector.trim()).await,
        selector: &selector,
    })
}

/// The URLs of the routes that name one host, and that the user may call.
fn apps(visit: &Visit, user: &User) -> BTreeSet<String> {
    let config = &visit.settings.config;
    let names = config.routes.iter().filter_map(|route| route.host.as_ref()?.only_name());
    let origins = names.map(|name| config.origin.beside(&name)).filter(|origin| !config.is_own(origin));
    let first_page = Uri::from_static("/");
    let allowed = origins.filter(|origin| {
        let course = Course::find("portal", &config.routes, &origin.0.to_string(), &first_page);
        course.is_ok_and(|course| config.roles.allow(user, Verb::Http, &course.routed.destination.topic))
    });
    allowed.map(|origin| origin.to_string()).collect()
}

/// The user learns nothing of a node that no role allows, not even through advice on a selector.
async fn nodes(visit: &Visit<'_>, user: &User, selector: &str) -> Nodes {
    let config = &visit.settings.config;
    let allowed = config.roles.topics(user, Verb::Terminal);
    if allowed.is_empty() {
        return Nodes::Closed("No role gives you a shell on any node.");
    }
    if config.terminal_key.is_none() {
        return Nodes::Closed("This portal has no key to order shells with (portal.terminal.key_file).");
    }
    let selection = match Selection::parse(Some(selector).filter(|text| !text.is_empty())) {
        Ok(selection) => selection,
        Err(problem) => return Nodes::Found { rows: Vec::new(), left_out: 0, remark: Some(problem) },
    };
    let is_allowed = |identity: &str| allowed.iter().any(|topics| topics.matches(identity));
    let mut unlisted = named_nodes(&allowed, &selection);
    unlisted.retain(|identity| is_allowed(identity));
    let (mut rows, mut left_out, mut without_executor, mut advice) = (Vec::new(), 0, 0, None);
    let outline = if selection.asks_for_a_tag() { String::new() } else { selection.outline() };
    let listed = visit.shared.outbound.context.directory.visit(outline, |node| {
        unlisted.remove(&node.identity);
        if !is_allowed(&node.identity) || node.state == NodeState::Revoked {
            return;
        }
        if !selection.matches(&node) {
            advice = advice.take().or_else(|| selection.advice_on_labels(&node));
        } else if node.report.free_slots.is_none() {
            without_executor += 1;
        } else if rows.len() < MOST_SHOWN {
            rows.push(Row { identity: node.identity.clone(), status: Some(node) });
        } else {
            left_out += 1;
        }
    });
    let listed = listed.await;
    rows.extend(unlisted.into_iter().take(MOST_SHOWN).map(|identity| Row { identity, status: None }));
    let remark = match listed {
        Ok(true) if without_executor > 0 => {
            Some(format!("A shell needs an executor. Nodes that match and have not reported one: {without_executor}."))
        }
        Ok(true) => advice.filter(|_| rows.is_empty()),
        Ok(false) => Some("The gateway enrolls no nodes, and so lists none. Write a node's whole identity.".into()),
        Err(reason) => Some(format!("The nodes cannot be listed, so write a node's whole identity: {reason}")),
    };
    Nodes::Found { rows, left_out, remark }
}

/// An exact identity, in the selector or else in a role, needs no directory.
fn named_nodes(allowed: &[&TopicRules], selection: &Selection) -> BTreeSet<String> {
    if !selection.is_empty() {
        return selection.identities().clone();
    }
    let patterns = allowed.iter().flat_map(|topics| topics.patterns()).map(|pattern| canonical_topic(pattern));
    patterns
        .filter(|pattern| is_identity(pattern) && !pattern.contains(['?', '[', '\\']))
        .map(Cow::into_owned)
        .collect()
}

fn open_terminal(visit: &mut Visit, session: Session) -> Result<Response<Bytes>, Denial> {
    let node = visit.query("node").filter(|node| is_identity(node));
    let node =
        node.ok_or_else(|| Denial::malformed("a terminal needs the identity of one node, such as sv::db::eu-1"))?;
    let destination = Destination { topic: node, backend_name: Executor::BACKEND.into(), on_behalf_of: None };
    let grounds = proxy::authorise(visit, session.clone().into(), Verb::Terminal, &mut Cow::Borrowed(&destination))?;
    let (shared, config) = (visit.shared, &visit.settings.config);
    let key_file = config.terminal_key.clone();
    let key_file = key_file.ok_or_else(|| Denial::forbidden("this portal has no portal.terminal.key_file"))?;
    let place = shared.terminals.open(&shared.outbound.context, &session, &destination.topic)?;
    let path = terminal_path(&place.terminal);
    let pass = shared.passes.issue(grounds, visit.peer.ip(), place.terminal.clone());
    let wish = Wish { destination, key_file, time_left: session.time_left(config.session_ttl), pass };
    tokio::spawn(terminal::run(shared.outbound.clone(), place, wish));
    let mut response = page::redirect(&path, HeaderMap::new());
    *response.status_mut() = StatusCode::SEE_OTHER;
    Ok(response)
}

fn terminal_path(terminal: &Terminal) -> String {
    format!("{TERMINALS}/{}", terminal.id)
}

fn find_terminal(visit: &Visit, session: &Session, id: &str) -> Result<Arc<Terminal>, Denial> {
    let found = visit.shared.terminals.of_session(session.number).into_iter().find(|terminal| terminal.id == id);
    let gone = || Denial::new(StatusCode::NOT_FOUND, "this shell has ended, or belongs to another session");
    found.ok_or_else(|| gone().starting_over_at("/".into()))
}

fn view_terminal(visit: &Visit, terminal: Arc<Terminal>) -> Result<Response<Bytes>, Denial> {
    let from = visit.query("from").and_then(|place| place.parse().ok()).unwrap_or(0);
    let account = visit.client.account.clone();
    upgrades::accept(visit, move |socket| terminal::view(terminal, socket, account, from))
}
