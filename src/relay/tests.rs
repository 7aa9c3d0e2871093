//! The judge's verdicts.

use proptest::prelude::*;
use prost::Message;

use super::judge::judge;
use super::ops::{KV, PROGRESS};
use super::refusal::Code;
use super::witness::{self, CLAMP, rules};
use crate::config::Relay as Rules;
use crate::wire::testing::{frame, number, text};
use crate::wire::{Frame, Kind, MAX_ENVELOPE, ext, pb};

fn verdict(kind: Kind, fields: &[Vec<u8>], rules: &Rules) -> Result<Frame, Code> {
    judge(&frame(kind, fields), rules, 0).map_err(|refusal| refusal.code)
}

#[test]
fn the_clamp_covers_all_that_names_a_target() {
    let (none, reject) = (rules(""), rules(&format!("{CLAMP}}}")));
    let rewrite = rules(&format!("{CLAMP}, mode: rewrite_first_match}}"));
    for (kind, field) in [(Kind::Message, 1), (PROGRESS, 6), (Kind::HttpRequest, 2), (Kind::TunnelOpen, 2)] {
        let sent = |target, rules| verdict(kind, &[text(field, target)], rules).map(|out| out.text(field).to_owned());
        let passes_if = |passes: bool, target: &str| passes.then(|| target.into()).ok_or(Code::TargetDenied);
        assert_eq!(sent(" sv::a::1 ", &reject), Ok("sv::a::1".into()));
        assert_eq!(sent("sv::b::1", &reject), Err(Code::TargetDenied));
        assert_eq!(sent("sv::b::1", &rewrite), Ok("sv::home::one".into()));
        assert_eq!(sent("sv::b::1", &none), passes_if(!kind.is_exchange(), "sv::b::1"));
        assert_eq!(sent(" ", &rewrite), passes_if(kind == PROGRESS, ""));
    }
}

#[test]
fn a_frame_that_a_gateway_could_read_otherwise_or_not_at_all_is_refused() {
    let (rules, target, bad) = (rules(&format!("{CLAMP}}}")), || text(2, "sv::a::1"), || text(2, b"\xff"));
    for (kind, fields) in [
        (Kind::HttpRequest, vec![text(2, "sv::b::1"), target()]),
        (Kind::HttpRequest, vec![target(), text(1, "a"), text(1, "b")]),
        (Kind::HttpRequest, vec![target(), text(8, ""), text(8, "")]),
        (Kind::HttpRequest, vec![target(), number(16, 1), number(16, 2)]),
        (Kind::HttpRequest, vec![target(), text(16, "1")]),
        (Kind::HttpRequest, vec![target(), text(1, "x".repeat(1025))]),
        (Kind::HttpRequest, vec![target(), text(5, bad())]),
        (Kind::TunnelOpen, vec![target(), number(5, 0)]),
        (Kind::TunnelOpen, vec![target(), text(6, text(2, bad()))]),
        (Kind::HttpResponse, vec![text(6, b"\x12\x05cut")]),
        (KV, vec![number(1, 11), number(1, 0)]),
        (KV, vec![text(3, b"\xed\xa0\x80")]),
        (Kind::Other(9), vec![text(3, text(6, b"\x80"))]),
        (Kind::Other(10), vec![text(5, text(9, bad()))]),
        (PROGRESS, vec![text(5, bad())]),
    ] {
        assert_eq!(verdict(kind, &fields, &rules), Err(Code::BadEnvelope), "{kind:?} {fields:x?}");
    }
}

#[test]
fn only_bulk_may_be_large() {
    let (rules, megabyte) = (rules(""), "x".repeat(1 << 20));
    assert!(verdict(KV, &[text(4, &megabyte)], &rules).is_ok());
    assert_eq!(verdict(KV, &[text(3, &megabyte)], &rules), Err(Code::TooLarge));
    assert_eq!(verdict(KV, &[text(4, vec![0; MAX_ENVELOPE - 100])], &rules), Err(Code::TooLarge));
}

#[test]
fn purges_and_grants_follow_their_switches() {
    let (usual, flipped) = (rules(""), rules("allow_kv_purge: true, allow_on_behalf_of: false"));
    assert_eq!(verdict(KV, &[number(1, 11)], &usual), Err(Code::OpDenied));
    assert!(verdict(KV, &[number(1, 11)], &flipped).is_ok());
    assert_eq!(verdict(KV, &[number(1, 11 + (1 << 32))], &usual), Err(Code::BadEnvelope));
    let grant = [text(1, " on_behalf_of"), text(2, text(2, "u1")), text(3, "g1")].concat();
    for (kind, field) in [(KV, 9), (Kind::Message, 4)] {
        assert!(verdict(kind, &[text(field, &grant)], &usual).is_ok());
        assert_eq!(verdict(kind, &[text(field, &grant)], &flipped), Err(Code::AuthorityDenied));
        assert!(verdict(kind, &[text(field, text(1, "direct"))], &flipped).is_ok());
    }
}

#[test]
fn a_head_loses_what_only_a_gateway_may_write_and_keeps_the_rest() {
    let context = |resolved| pb::AuthorizationContext { grant_id: "g".into(), resolved, ..Default::default() };
    let honest = pb::ProxyHttpRequest {
        target_topic: "sv::a::1".into(),
        authorization: Some(context(None)),
        offer: Some(ext::Offer { version: 1, ..Default::default() }),
        proxy_chain_depth: 4,
        ..Default::default()
    };
    let forged = pb::ProxyHttpRequest {
        authorization: Some(context(Some(Default::default()))),
        stamp: Some(ext::Stamp { caller: "sv::root::root".into(), grant: None }),
        proxy_chain_depth: 0,
        ..honest.clone()
    };
    let head = frame(Kind::HttpRequest, &[forged.encode_to_vec(), text(18, text(1, "receipt")), text(100, b"new\xff")]);
    let sent = judge(&head, &rules(&format!("{CLAMP}}}")), 3).unwrap();
    assert_eq!(sent.decode(), Ok(honest));
    assert_eq!(sent.text(18), "");
    assert!(sent.fields.windows(7).any(|field| field == text(100, b"new\xff")));
}

/// Fields that are mostly well formed, under numbers that mean something.
fn any_fields() -> impl Strategy<Value = Vec<u8>> {
    let field = || prop_oneof![8 => 1..19u32, 1 => Just(1001)];
    let words = prop::sample::select(vec![&b"sv::a::1"[..], b"sv::b::1", b"on_behalf_of", b"", b"\xff"]);
    let leaf = prop_oneof![
        6 => (field(), words).prop_map(|(field, word)| text(field, word)),
        3 => (field(), 0..12u64).prop_map(|(field, value)| number(field, value)),
        1 => prop::collection::vec(any::<u8>(), 0..4),
    ];
    let nested = leaf.prop_recursive(3, 12, 3, move |inner| {
        (field(), prop::collection::vec(inner, 0..3)).prop_map(|(field, parts)| text(field, parts.concat()))
    });
    prop::collection::vec(nested, 0..4).prop_map(|parts| parts.concat())
}

proptest! {
    #![proptest_config(crate::flow::seeded(3000))]

    #[test]
    fn whatever_passes_is_readable_and_within_the_rules(
        (payload, target) in prop::sample::select(vec![(2, 1), (20, 2), (22, 2)]),
        fields in any_fields(),
    ) {
        witness::envelope(&text(payload, [text(target, "sv::b::1"), fields].concat()));
    }
}
