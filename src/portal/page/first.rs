//! The first page: who you are, your apps, your open shells, and the nodes that you may use.

use std::collections::BTreeSet;

use bytes::Bytes;
use http::Response;

use super::frame::{LOGOUT_FORM, Text, document, html};
use crate::fleet::NodeStatus;
use crate::policy::User;
use crate::portal::fetch::encode;

pub struct Home<'a> {
    pub user: &'a User,
    /// Their URLs.
    pub apps: BTreeSet<String>,
    /// The path and the node of each.
    pub shells: Vec<(String, &'a str)>,
    pub nodes: Nodes,
    pub selector: &'a str,
}

pub enum Nodes {
    /// No selector would find any, for this reason.
    Closed(&'static str),
    Found {
        rows: Vec<Row>,
        left_out: usize,
        remark: Option<String>,
    },
}

pub struct Row {
    pub identity: String,
    /// `None` for a node that the directory does not list.
    pub status: Option<NodeStatus>,
}

pub fn home(Home { user, apps, shells, nodes, selector }: &Home) -> Response<Bytes> {
    let mut body = format!(
        "<header class=top><h1>{}</h1><span class=faint>{}</span>{LOGOUT_FORM}</header><main class=lists>",
        Text(&user.name),
        Text(&user.groups.join(", "))
    );
    body += &links("Apps", apps.iter().map(|url| (url.as_str(), url.trim_start_matches("https://"))));
    body += &links("Open shells", shells.iter().map(|(path, node)| (path.as_str(), *node)));
    body += &match nodes {
        Nodes::Closed(reason) => format!("<h2>Nodes</h2><p class=faint>{}</p>", Text(reason)),
        Nodes::Found { rows, left_out, remark } => format!(
            "<form id=search action=\"/\"><h2>Nodes</h2><input name=on value=\"{}\" aria-label=Selector \
             placeholder=\"sv::web::*,env=prod,node.os=linux\" autocomplete=off spellcheck=false autofocus></form>\
             <form id=nodes method=post>{}</form>",
            Text(selector),
            table(rows, *left_out, remark.as_deref())
        ),
    };
    html(document("Portal", "<script type=module src=\"/.portal/nodes.js\"></script>", &(body + "</main>")))
}

/// Each has a URL and a label.
fn links<'l>(title: &str, links: impl Iterator<Item = (&'l str, &'l str)>) -> String {
    let items: String =
        links.map(|(url, label)| format!("<li><a href=\"{}\">{}</a>", Text(url), Text(label))).collect();
    if items.is_empty() { items } else { format!("<h2>{title}</h2><ul>{items}</ul>") }
}

fn table(rows: &[Row], left_out: usize, remark: Option<&str>) -> String {
    let mut markup = remark.map(|remark| format!("<p class=reason>{}</p>", Text(remark))).unwrap_or_default();
    if !rows.is_empty() {
        let rows: String = rows.iter().map(row).collect();
        markup += &format!("<table><tr><th>Open a shell on<th>State<th>Tags<th>System{rows}</table>");
    } else if remark.is_none() {
        markup += "<p class=faint>No node that you may use matches.</p>";
    }
    if left_out > 0 {
        markup += &format!("<p class=faint>{left_out} more match. Narrow the selector to see them.</p>");
    }
    markup
}

fn row(Row { identity, status }: &Row) -> String {
    let state = status.as_ref().map_or("unlisted", |status| status.state.name());
    let tags = status.iter().flat_map(|status| status.tags.iter()).map(|(name, value)| format!("{name}={value}"));
    let system = status.iter().flat_map(|status| ["os", "arch"].map(|fact| status.report.says(fact))).flatten();
    format!(
        "<tr><td><button class=node formaction=\"/.portal/terminals?{}\">{}</button><td class={state}>{state}<td>{}<td>{}",
        Text(&encode(&[("node", identity)])),
        Text(identity),
        Text(&tags.collect::<Vec<_>>().join(" ")),
        Text(&system.collect::<Vec<_>>().join(" "))
    )
}
