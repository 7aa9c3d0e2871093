//! What a node or a stranger can make the registrar keep or do.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::StreamBody;
use tonic::Code;
use tonic::body::Body;

use super::*;
use crate::fleet::protocol::{CERTIFY, ENROLL, HEARTBEAT, HELLO, MAX_PULSE_BYTES};

#[tokio::test(start_paused = true)]
async fn ten_rotations_at_once_and_then_ten_an_hour() {
    let desk = Desk::new();
    let mut connection = desk.enroll(&key());
    for _ in 0..10 {
        connection = desk.certify(&connection, &key()).unwrap();
        desk.registrar.complete_rotation(&connection).unwrap();
    }
    assert_refused(desk.certify(&connection, &key()), "rotates its key too often; try again in 361 s");
    desk.admit(&connection).unwrap();
    desk.wait(Duration::from_secs(360)).await;
    desk.registrar.complete_rotation(&desk.certify(&connection, &key()).unwrap()).unwrap();
    assert_eq!(record(&desk.registrar).replaced_keys.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn thirty_certificates_at_once_and_then_one_a_minute_even_with_the_token() {
    let (desk, own) = (Desk::new(), key());
    let token = desk.token(TTL);
    let connection = desk.redeem(1, &token, &own).unwrap();
    assert_eq!((0..40).filter(|_| desk.certify(&connection, &own).is_ok()).count(), 30);
    assert_refused(desk.redeem(1, &token, &own), "asks for certificates too often");
    desk.wait(Duration::from_secs(60)).await;
    assert_eq!((0..40).filter(|_| desk.certify(&connection, &own).is_ok()).count(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_report_that_keeps_changing_is_seldom_stored_and_never_large() {
    let desk = Desk::new();
    let connection = desk.enroll(&key());
    let report = |number: u32| {
        Some(pb::Report { version: number.to_string(), backends: vec![String::new(); 30_000], ..Default::default() })
    };
    let stored = || lock(&desk.registrar.store).transact(|tables| tables.record(NODE)).unwrap().unwrap().report.version;
    for number in 1..=20 {
        desk.heartbeat(&connection, report(number)).await;
    }
    assert_eq!((stored(), desk.nodes().remove(0).report.version), ("5".into(), "20".into()));
    assert!(record(&desk.registrar).report.backends.len() * size_of::<String>() <= MAX_PULSE_BYTES);
    desk.wait(Duration::from_secs(60)).await;
    desk.heartbeat(&connection, report(20)).await;
    assert_eq!(stored(), "20");
}

#[tokio::test]
async fn only_what_can_end_a_session_has_the_gateway_look_at_them_all() {
    let (desk, own) = (Desk::new(), key());
    let connection = desk.enroll(&own);
    desk.admit(&connection).unwrap();
    desk.registrar.session_changed(NODE, true);
    desk.heartbeat(&connection, Some(pb::Report::default())).await;
    desk.certify(&connection, &own).unwrap();
    control::Fleet::catch_up(&*desk.registrar).unwrap();
    desk.registrar.session_changed(NODE, false);
    desk.certify(&connection, &key()).unwrap();
    assert!(!desk.has_news());
    desk.certify(&connection, &key()).unwrap();
    assert!(desk.has_news(), "the first next key no longer counts");
    desk.enroll(&key());
    assert!(desk.has_news());
    desk.revoke().await;
    assert!(desk.has_news() && !desk.has_news());
}

#[tokio::test]
async fn a_load_that_changes_is_shown_and_not_written() {
    let desk = Desk::new();
    let connection = desk.enroll(&key());
    for load in [1.0, f64::NAN, 3.0] {
        let facts = Some(pb::Facts { load: Some(load), ..Default::default() });
        desk.heartbeat(&connection, Some(pb::Report { facts, free_slots: Some(load as u32), ..Default::default() }))
            .await;
        assert_eq!(desk.nodes()[0].report.facts.load, Some(load).filter(|load| !load.is_nan()));
    }
    assert_eq!(desk.restart().nodes()[0].report.facts.load, Some(1.0));
}

#[tokio::test]
async fn a_token_of_another_ca_does_not_reach_the_store() {
    let desk = Desk::new();
    let foreign = Desk::new().token(TTL);
    let other_writer = desk.database();
    other_writer.execute_batch("BEGIN EXCLUSIVE").unwrap();
    assert_refused(desk.redeem(1, &foreign, &key()), "foreign");
}

#[tokio::test]
async fn strangers_wait_in_a_short_queue_of_their_own() {
    let desk = Desk::new();
    let (_release, held) = std::sync::mpsc::channel::<()>();
    let mut first = Box::pin(desk.registrar.strangers.run(move || Ok(held.recv())));
    let mut rest: Vec<_> = (1..WAITING_STRANGERS).map(|_| Box::pin(desk.registrar.strangers.run(|| Ok(())))).collect();
    assert!((&mut first).now_or_never().is_none() && rest.iter_mut().all(|call| call.now_or_never().is_none()));
    assert_refused(desk.registrar.strangers.run(|| Ok(())).await, "busy");
    desk.registrar.nodes.run(|| Ok(())).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_large_or_never_ends_is_refused() {
    let desk = Desk::new();
    let node = desk.enroll(&key());
    let call = async |path: &str, pass: Option<&Arc<Pass>>, bytes: usize| {
        let start = stream::iter([Ok::<_, Infallible>(http_body::Frame::data(Bytes::from(vec![0; bytes])))]);
        let request = http::Request::post(path).body(Body::new(StreamBody::new(start.chain(stream::pending()))));
        let started = tokio::time::Instant::now();
        let answer = desk.registrar.serve([192, 0, 2, 1].into(), pass.cloned(), TERMS, request.unwrap()).await;
        (Status::from_header_map(answer.unwrap().headers()).unwrap().code(), started.elapsed().as_secs())
    };
    for path in [HELLO, ENROLL] {
        assert_eq!(call(path, None, 4097).await, (Code::InvalidArgument, 0));
        assert_eq!(call(path, None, 4096).await, (Code::DeadlineExceeded, 5));
    }
    for path in [CERTIFY, HEARTBEAT] {
        assert_eq!(call(path, None, 1).await, (Code::Unauthenticated, 0));
    }
    assert_eq!(call(HEARTBEAT, Some(&node), MAX_PULSE_BYTES + 1).await, (Code::InvalidArgument, 0));
    desk.revoke().await;
    assert_eq!(call(HEARTBEAT, Some(&node), 1).await, (Code::Unauthenticated, 0));
}
