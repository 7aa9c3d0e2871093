//! The gateway's counters, and what its status shows of the fleet.

use serde_json::{Value, json};

use super::Fleet;
use crate::support::{Sidecar, assert_contains, converse, dial, echo, http, wait_until};

const GATEWAY: &str = "surface=\"gateway\"";

fn status(process: &Sidecar, query: &str) -> Value {
    super::json(&process.admin(&format!("/status?{query}")).text())
}

#[test]
fn the_gateway_counts_what_it_routes_and_a_process_that_is_every_stop_shows_it_once() {
    let backend = http::backend(|_| http::ok(vec![b'x'; 100_000]));
    let process = Sidecar::start(&format!(
        "
        embedded_gateway: {{enabled: true}}
        service: {{implementation: app, specifier: one}}
        terminator:
          enabled: true
          backends: [{{name: api, url: 'http://{backend}'}}, {{name: echo, kind: tcp, url: '{}'}}]
        initiator:
          enabled: true
          listen: {{bind: '127.0.0.1:0'}}
          target: {{topic: 'sv::app'}}
          forwards: [{{listen: '127.0.0.1:0'}}]
        ",
        echo()
    ));
    for _ in 0..3 {
        assert_eq!(http::get(process.address("initiator.listen.bind"), "/").status(), 200);
    }
    let tunnel = dial(process.address("initiator.forwards[0].listen"));
    wait_until("the tunnel at every stop", || process.metric("tunnels_open", &[]) == 3.0);
    assert_eq!(status(&process, "")["load"]["tunnels_open"], 1);
    assert_eq!(converse(&tunnel, b"hello").unwrap(), b"hello");
    wait_until("all to end", || process.metric("tunnels_open", &[]) + process.metric("http_requests_open", &[]) == 0.0);
    assert_eq!(process.metric("http_requests_total", &[GATEWAY, "2xx"]), 3.0);
    assert_eq!(process.metric("http_request_duration_seconds_count", &[GATEWAY]), 3.0);
    assert_eq!(process.metric("http_bytes_total", &[GATEWAY]), 300_000.0);
    assert_eq!(process.metric("tunnel_bytes_total", &[GATEWAY]), 10.0);
    let totals = json!({"requests": 3, "tunnels": 1, "failures": 0, "request_bytes": 5, "response_bytes": 300_005});
    assert_eq!(status(&process, "")["totals"], totals);
}

#[test]
fn the_status_has_every_node_with_the_troubled_first_and_takes_a_selector() {
    let fleet = Fleet::of_thousands(300, "");
    let _node = fleet.enroll("sv::app::one").serve("");
    let _keyed = fleet.with_api_key("sv::sdk::one");
    fleet.run("revoke --on sv::bulk::0000?");
    let in_state = |state: &str| fleet.gateway.metric("nodes", &[&format!("state=\"{state}\"")]);
    wait_until("the node to be online", || in_state("online") == 1.0);
    assert_eq!(["degraded", "offline", "revoked"].map(in_state), [0.0, 292.0, 9.0]);

    let all = status(&fleet.gateway, "");
    let mut states: Vec<_> = all["fleet"].as_array().unwrap().iter().map(|node| &node["state"]).collect();
    assert_eq!((states.len(), &all["nodes"]["offline"]), (302, &json!(292)));
    states.dedup();
    assert_eq!(states, ["offline", "online", "revoked"]);
    let attached = all["attached"].as_array().unwrap().iter().map(|row| [&row["identity"], &row["credential"]]);
    assert_eq!(attached.collect::<Vec<_>>(), [["sv::sdk::one", "API key"], ["sv::app::one", "enrolled key"]]);

    let some = status(&fleet.gateway, "rows=2&on=sv%3A%3Abulk%3A%3A*%2C+tenant%3Dt7");
    assert_eq!([&some["fleet"][0]["identity"], &some["fleet"][1]["identity"]], ["sv::bulk::00107", "sv::bulk::00207"]);
    assert_eq!((&some["counts"]["fleet"], &some["fleet"][2]), (&json!(3), &Value::Null));
    assert_contains(status(&fleet.gateway, "on=os%3D*")["fleet_advice"].as_str().unwrap(), "write node.os=*");
    let refusal = fleet.gateway.admin("/status?on=a%3D%5B");
    assert_eq!(refusal.status(), 400);
    assert_contains(&refusal.text(), "the selector \"a=[\" is not valid");
}
