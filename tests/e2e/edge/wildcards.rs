//! Which instance the gateway picks.

use prost::Message;

use super::{MIB, gateway, message, request_to, sync};
use crate::support::grpc::generated::proxy_sidecar::v1 as ext;
use crate::support::grpc::{Envelope, Peer, pb};
use crate::support::stock::open;

const HEALTH: u32 = 1001;
const INSTANCES: [&str; 2] = ["sv::api::0", "sv::api::1"];

/// How many of 40 wildcard calls each instance gets.
fn spread(caller: &mut Peer, instances: &mut [Peer; 2]) -> [usize; 2] {
    for _ in 0..40 {
        caller.send(&request_to("sv::api", &fastrand::u64(..).to_string()));
    }
    for topic in INSTANCES {
        caller.send(&message(topic, 0));
    }
    instances
        .each_mut()
        .map(|instance| (0..).take_while(|_| instance.next_where(|_| true).unwrap().number != 1).count())
}

#[test]
fn an_instance_whose_dial_failed_is_passed_over_for_that_caller_alone() {
    let (_gateway, address) = gateway(64 * MIB);
    let mut instances = INSTANCES.map(|topic| Peer::join(address, topic));
    let [mut by_request, mut by_tunnel, mut other] =
        ["a", "b", "c"].map(|name| Peer::join(address, &format!("sv::web::{name}")));

    by_request.send(&request_to(INSTANCES[0], "1"));
    let request_id = instances[0].next::<pb::ProxyHttpRequest>().request_id;
    let error = Some(pb::ProxyError { kind: pb::proxy_error::Kind::DialFailed.into(), ..Default::default() });
    instances[0].send(&pb::ProxyHttpResponse { request_id, error, ..Default::default() });
    by_request.response().unwrap_err();
    assert_eq!(spread(&mut by_request, &mut instances), [0, 40]);

    by_tunnel.send(&pb::TunnelOpen { target_topic: INSTANCES[1].into(), ..open("t", Default::default()) });
    let tunnel_id = instances[1].next::<pb::TunnelData>().tunnel_id;
    let reason = pb::tunnel_close::Reason::Error.into();
    instances[1].send(&pb::TunnelClose {
        tunnel_id,
        reason,
        detail: "backend open failed: refused".into(),
        parting: None,
    });
    by_tunnel.next::<pb::TunnelClose>();
    assert_eq!(spread(&mut by_tunnel, &mut instances), [40, 0]);

    assert!(!spread(&mut other, &mut instances).contains(&0));
}

#[test]
fn an_ill_instance_is_passed_over_while_another_is_well() {
    let (_gateway, address) = gateway(64 * MIB);
    let mut instances = INSTANCES.map(|topic| Peer::join(address, topic));
    let mut caller = Peer::join(address, "sv::web::one");
    let mut spread_with = |illness: [bool; 2]| {
        for (instance, ill) in instances.iter_mut().zip(illness) {
            sync(
                instance
                    .send_envelope(&Envelope { number: HEALTH, payload: ext::Health { ill }.encode_to_vec().into() }),
            );
        }
        spread(&mut caller, &mut instances)
    };
    assert_eq!(spread_with([true, false]), [0, 40]);
    assert!(!spread_with([true, true]).contains(&0));
    assert_eq!(spread_with([false, true]), [40, 0]);
}
