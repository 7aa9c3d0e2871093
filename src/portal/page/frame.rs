//! What all of the portal's own answers have in common.

use std::fmt::{self, Write};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};
use serde::Serialize;

use crate::observe::printable;

pub const HTML: HeaderValue = HeaderValue::from_static("text/html; charset=utf-8");
pub const LOGOUT_FORM: &str = "<form method=post action=\"/.portal/logout\"><button>Log out</button></form>";

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// Text that stays text, in an element or in a quoted attribute.
pub struct Text<'t>(pub &'t str);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for letter in printable(self.0).chars() {
            match letter {
                '&' => f.write_str("&amp;"),
                '<' => f.write_str("&lt;"),
                '>' => f.write_str("&gt;"),
                '"' => f.write_str("&quot;"),
                '\'' => f.write_str("&#39;"),
                other => f.write_char(other),
            }?;
        }
        Ok(())
    }
}

/// Keeps other pages from framing it or reading it, and caches from keeping it.
pub fn guard(headers: &mut HeaderMap) {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_FRAME_OPTIONS, "DENY"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
        (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
}

pub fn of_type(kind: HeaderValue, body: impl Into<Bytes>) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    guard(response.headers_mut());
    response.headers_mut().insert(header::CONTENT_TYPE, kind);
    response
}

pub fn html(document: String) -> Response<Bytes> {
    let mut response = of_type(HTML, document);
    response.headers_mut().insert("cross-origin-opener-policy", HeaderValue::from_static("same-origin"));
    response
}

pub fn json(content: &impl Serialize) -> Response<Bytes> {
    of_type(HeaderValue::from_static("application/json"), serde_json::json!(content).to_string())
}

pub fn redirect(url: &str, mut headers: HeaderMap) -> Response<Bytes> {
    guard(&mut headers);
    // Every part of a URL has been checked where it came in.
    headers.insert(header::LOCATION, HeaderValue::from_str(url).unwrap_or(HeaderValue::from_static("/")));
    let mut response = Response::new(Bytes::new());
    *response.status_mut() = StatusCode::FOUND;
    *response.headers_mut() = headers;
    response
}

/// `title` is text. `head` and `body` are markup.
pub fn document(title: &str, head: &str, body: &str) -> String {
    format!(
        "<!doctype html>\n<html lang=en><head><meta charset=utf-8>\
         <meta name=viewport content=\"width=device-width, initial-scale=1\"><title>{}</title>\
         <link rel=stylesheet href=\"/.portal/style.css\">{head}</head><body>{body}</body></html>\n",
        Text(title)
    )
}
