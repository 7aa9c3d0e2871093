use std::sync::Barrier;

use super::*;

#[tokio::test]
async fn one_of_twenty_racing_redemptions_wins() {
    let desk = Desk::new();
    let (token, start) = (desk.token(TTL), Barrier::new(20));
    let race = |host| {
        let key = key();
        start.wait();
        desk.redeem(host, &token, &key)
    };
    let (won, lost): (Vec<_>, Vec<_>) = std::thread::scope(|scope| {
        let racers: Vec<_> = (0..20).map(|host| scope.spawn(move || race(host))).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).partition(Result::is_ok)
    });
    assert_eq!((won.len(), desk.events().as_str()), (1, "token enrollment"));
    desk.admit(won[0].as_ref().unwrap()).unwrap();
    for outcome in lost {
        assert_refused(outcome, "already used");
    }
}

#[tokio::test]
async fn a_lost_answer_is_given_again_but_only_to_the_same_key() {
    let (desk, own) = (Desk::new(), key());
    let token = desk.token(TTL);
    desk.redeem(1, &token, &own).unwrap();
    let desk = desk.restart();
    assert_refused(desk.redeem(1, &token, &key()), "already used");
    desk.admit(&desk.redeem(1, &token, &own).unwrap()).unwrap();
    desk.revoke().await;
    assert_refused(desk.redeem(1, &token, &own), "already used");
    assert_eq!(desk.events(), "token enrollment revocation");
}

#[tokio::test]
async fn a_refusal_names_the_flaw() {
    let desk = Desk::new();
    let brief = desk.token(Duration::from_secs(60));
    desk.step_clock_forward(Duration::from_secs(60));
    assert_refused(desk.redeem(1, &brief, &key()), "expired");
    assert_refused(desk.redeem(2, &Desk::new().token(TTL), &key()), "foreign");
    assert_refused(desk.redeem(3, "hello", &key()), "not an enrollment token");
    let token = desk.token(TTL);
    assert_refused(desk.redeem(4, &token, &KeyPair::generate().unwrap()), "Ed25519");
    assert_eq!(desk.revoke().await, 2);
    assert_refused(desk.redeem(5, &token, &key()), "withdrawn");
    assert!(desk.nodes().is_empty());
}

#[tokio::test(start_paused = true)]
async fn after_five_failures_bad_tokens_are_told_to_slow_down_and_a_good_one_still_works() {
    let desk = Desk::new();
    for _ in 0..5 {
        assert_eq!(desk.redeem(1, "wrong", &key()).err().unwrap().code(), tonic::Code::Unauthenticated);
    }
    tokio::time::advance(Duration::from_secs(59)).await;
    assert_refused(desk.redeem(1, "wrong", &key()), "too many failed enrollments from 192.0.2.1");
    desk.redeem(1, &desk.token(TTL), &key()).unwrap();
    tokio::time::advance(Duration::from_secs(1)).await;
    assert_eq!(desk.redeem(1, "wrong", &key()).err().unwrap().code(), tonic::Code::Unauthenticated);
}

#[tokio::test]
async fn a_token_is_for_one_identity_and_is_not_stored() {
    let desk = Desk::new();
    for name in [
        "sv::db",
        "sv::*",
        "sv::db::a*",
        "sv::*::*",
        "",
        "db",
        "sv::db::a b",
        "sv::db:::a",
        "sv::db::a\u{a0}",
        "sv::db::\u{200b}a",
        "SV::db::a",
        " sv::db::a",
    ] {
        let refusal = plain_token(desk.folder.path(), name, TTL).unwrap_err();
        assert!(refusal.contains("not one node's identity"), "{refusal}");
    }
    let token = desk.token(Duration::MAX);
    desk.redeem(1, &token, &key()).unwrap();
    let stored = std::fs::read(desk.folder.path().join("gateway.db")).unwrap();
    assert!(!String::from_utf8_lossy(&stored).contains(&token[5..40]));
}

#[tokio::test]
async fn the_log_can_only_grow() {
    let desk = Desk::new();
    desk.token(TTL);
    for change in ["DELETE FROM log", "UPDATE log SET event = 'nothing'"] {
        assert!(desk.database().execute(change, []).unwrap_err().to_string().contains("append-only"));
    }
}
