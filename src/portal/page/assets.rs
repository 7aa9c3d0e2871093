//! The styles and scripts, which are part of the binary.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};

use super::frame::of_type;

/// The one that a refusal needs too, and so the one that strangers get.
pub const STYLE: &str = "/.portal/style.css";

const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const TEXT: &str = "text/plain; charset=utf-8";

pub fn style(asked: &HeaderMap) -> Response<Bytes> {
    unless_cached(CSS, include_bytes!("style.css"), asked)
}

pub fn asset(path: &str, asked: &HeaderMap) -> Option<Response<Bytes>> {
    let (kind, content): (_, &[u8]) = match path.strip_prefix("/.portal/")? {
        "nodes.js" => (SCRIPT, include_bytes!("nodes.js")),
        "terminal.js" => (SCRIPT, include_bytes!("terminal.js")),
        "xterm.mjs" => (SCRIPT, include_bytes!("xterm/xterm.mjs")),
        "addon-fit.mjs" => (SCRIPT, include_bytes!("xterm/addon-fit.mjs")),
        "xterm.css" => (CSS, include_bytes!("xterm/xterm.css")),
        "xterm.LICENSE" => (TEXT, include_bytes!("xterm/LICENSE")),
        _ => return None,
    };
    Some(unless_cached(kind, content, asked))
}

fn unless_cached(kind: &'static str, content: &'static [u8], asked: &HeaderMap) -> Response<Bytes> {
    let mut response = of_type(HeaderValue::from_static(kind), content);
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("private, no-cache"));
    let Ok(tag) = HeaderValue::try_from(format!("\"{:.32}\"", blake3::hash(content).to_hex())) else { return response };
    if asked.get(header::IF_NONE_MATCH) == Some(&tag) {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
        response.body_mut().clear();
    }
    response.headers_mut().insert(header::ETAG, tag);
    response
}
