//! A file with 10,000 backends.

use serde_json::Value;

use crate::support::chain::HTTP_PORT;
use crate::support::{Sidecar, assert_contains, http};

#[test]
fn ten_thousand_backends_are_served_shown_and_reloaded() {
    let backend = http::backend(|request| http::ok(request.line));
    let file = |base: &str| {
        let entry =
            |number| format!("  - {{name: b{number}, url: 'http://{backend}/{base}', allow_paths: [/{number}/*]}}\n");
        format!(
            "embedded_gateway: {{enabled: true}}\nservice: {{implementation: api, specifier: one}}\n\
             initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: 'sv::api'}}}}\n\
             terminator:\n  enabled: true\n  backends:\n{}",
            (0..10_000).map(entry).collect::<String>()
        )
    };
    let sidecar = Sidecar::start(&file("old"));
    let get = |path| http::get(sidecar.address(HTTP_PORT), path).text();
    assert_eq!(get("/9999/a"), "GET /old/9999/a HTTP/1.1");
    assert_contains(&get("/none"), "and 9992 more");

    let status = |path| serde_json::from_slice::<Value>(&sidecar.admin(path).body).unwrap();
    assert_eq!(status("/status")["backends"][9999]["name"], "b9999");
    assert_eq!(status("/status?rows=5")["backends"].as_array().unwrap().len(), 5);
    assert_eq!(sidecar.metric("http_requests_total", &[r#"backend="b9999""#]), 1.0);

    sidecar.reload(&file("new"));
    assert_contains(
        sidecar.wait_log("config reloaded")["changed"].as_str().unwrap(),
        "b49 changed (url); and 9950 more",
    );
    assert_eq!(get("/9999/a"), "GET /new/9999/a HTTP/1.1");
}
