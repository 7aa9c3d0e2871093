//! The portal's pages. Text from outside goes into one only through [`Text`].

mod assets;
mod first;
mod frame;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};

pub use self::assets::{STYLE, asset, style};
pub use self::first::{Home, Nodes, Row, home};
pub use self::frame::{HTML, Text, guard, json, redirect};
use self::frame::{LOGOUT_FORM, document, html};
use crate::outbound::Refusal;
use crate::policy::User;

/// xterm.js writes style elements and attributes. They can load nothing, and scripts stay as strict as elsewhere.
const TERMINAL_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; \
                               connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// A browser holds a form's redirect to `form-action` too.
const LENDING_POLICY: &str = "default-src 'none'; style-src 'self'; form-action 'self' http://127.0.0.1:*; base-uri 'none'; frame-ancestors 'none'";

pub fn refusal(refusal: &Refusal, user: Option<&User>, start_over: Option<&str>) -> String {
    let status = refusal.status();
    let title = match status {
        StatusCode::UNAUTHORIZED => "You are not logged in",
        StatusCode::FORBIDDEN => "This is not allowed",
        StatusCode::NOT_FOUND => "There is nothing here",
        _ if status.is_server_error() => "This cannot be reached now",
        _ => "This was refused",
    };
    let mut main = format!("<h1>{title}</h1><p class=reason>{}</p>", Text(&refusal.failure.reason));
    if let Some(user) = user {
        let groups = if user.groups.is_empty() { "no group".to_owned() } else { user.groups.join(", ") };
        main += &format!("<p>The provider knows you as <b>{}</b>, in {}.</p>", Text(&user.name), Text(&groups));
    }
    if let Some(url) = start_over {
        main += &format!("<p><a href=\"{}\">Start over</a></p>", Text(url));
    }
    note(title, &format!("{main}<p class=faint>{status}</p>"))
}

pub fn offer_logout() -> Response<Bytes> {
    let main = "<h1>Log out</h1><p>This ends your session on every host of this portal, and closes its shells.</p>";
    html(note("Log out", &format!("{main}{LOGOUT_FORM}")))
}

pub fn logged_out(login_anew: &str) -> Response<Bytes> {
    let main = format!(
        "<h1>You have logged out</h1><p>You may still be logged in at your provider.</p>\
         <p><a href=\"/\">Log in again</a>, or <a href=\"{}\">use another account</a></p>",
        Text(login_anew)
    );
    html(note("Logged out", &main))
}

pub fn log_out_at(url: &str) -> Response<Bytes> {
    let main = format!(
        "<h1>No session was ended</h1><p>This browser has none on this host.</p>\
         <p><a href=\"{}\">Log out at the portal</a></p>",
        Text(url)
    );
    html(note("No session was ended", &main))
}

/// Its form posts to the page's own URL.
pub fn offer_to_lend(user: &User) -> Response<Bytes> {
    let main = format!(
        "<h1>Log in on the command line</h1><p>A program on this computer asks to act as <b>{}</b>. \
         Go on only if you have just run <code>proxy-sidecar login</code>.</p>\
         <form method=post><button>Log it in</button></form>",
        Text(&user.name)
    );
    let mut response = html(note("Log in on the command line", &main));
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(LENDING_POLICY));
    response
}

/// A page with one short message. `main` is markup.
fn note(title: &str, main: &str) -> String {
    document(title, "", &format!("<main class=note>{main}</main>"))
}

pub fn terminal(user: &User, node: &str) -> Response<Bytes> {
    let head =
        "<link rel=stylesheet href=\"/.portal/xterm.css\"><script type=module src=\"/.portal/terminal.js\"></script>";
    let body = format!(
        "<header class=bar><a href=\"/\">Nodes</a><b>{}</b><span id=notice role=status></span>\
         <span class=faint>{}</span>{LOGOUT_FORM}</header><main id=terminal></main>",
        Text(node),
        Text(&user.name)
    );
    let mut response = html(document(node, head, &body));
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(TERMINAL_POLICY));
    response
}
