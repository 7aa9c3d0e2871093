//! Time that passes, and a wall clock that is stepped either way.

use tonic::Code;

use super::*;

const YEAR: Duration = DAY.saturating_mul(365);

type Step = fn(&Desk, Duration);

#[tokio::test(start_paused = true)]
async fn an_expired_certificate_is_good_for_renewing_and_for_nothing_else() {
    let (desk, own) = (Desk::new(), key());
    let connection = desk.enroll(&own);
    desk.admit(&connection).unwrap();
    desk.wait(TTL + DAY / 2).await;
    assert!(desk.has_news());
    assert_refused(desk.registrar.still_admits(&connection), "good only for renewing");

    let desk = desk.restart();
    assert_refused(desk.admit(&connection), "good only for renewing");
    assert_refused(desk.certify(&connection, &key()), "good only for renewing");
    let report = pb::Report { version: "new".into(), ..Default::default() };
    assert_eq!(desk.heartbeat(&connection, Some(report)).await, Duration::ZERO);
    assert_eq!(record(&desk.registrar).report.version, "");

    let same_certificate = Pass::new(NODE.into(), connection.certified());
    desk.certify(&connection, &own).unwrap();
    desk.admit(&connection).unwrap();
    assert_refused(desk.admit(&same_certificate), "good only for renewing");
}

#[tokio::test(start_paused = true)]
async fn past_the_grace_a_node_is_told_why_and_may_ask_again() {
    let (desk, own) = (Desk::new(), key());
    let token = desk.token(TTL);
    let connection = desk.redeem(1, &token, &own).unwrap();
    desk.wait(TTL + DAY + Duration::from_secs(2)).await;
    let refusal = desk.certify(&connection, &own).unwrap_err();
    assert!(refusal.code() == Code::PermissionDenied && refusal.message().contains("renewal_grace_ms"), "{refusal}");
    assert_refused(desk.redeem(1, &token, &own), "renewal_grace_ms");
    desk.registrar.certify(&connection, &signing_request(&own), Terms { grace: YEAR, ..TERMS }).unwrap();
    desk.admit(&connection).unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_grace_is_only_for_a_key_that_is_still_in_force() {
    let (desk, old, new) = (Desk::new(), key(), key());
    let replaced = desk.enroll(&old);
    let in_force = desk.certify(&replaced, &new).unwrap();
    desk.registrar.complete_rotation(&in_force).unwrap();
    desk.wait(TTL * 2).await;
    assert_refused(desk.certify(&replaced, &old), "has been replaced");
    desk.revoke().await;
    assert_refused(desk.certify(&in_force, &new), "was revoked");
}

#[tokio::test(start_paused = true)]
async fn no_step_of_the_clock_ends_a_session_that_keeps_renewing() {
    let (desk, own) = (Desk::new(), key());
    let connection = desk.enroll(&own);
    desk.admit(&connection).unwrap();
    let steps: [(Step, _); 4] = [
        (Desk::step_clock_back, TTL / 6),
        (Desk::step_clock_back, YEAR * 50),
        (Desk::step_clock_forward, YEAR * 100),
        (Desk::step_clock_back, YEAR * 50),
    ];
    for (step, by) in steps {
        step(&desk, by);
        for _ in 0..5 {
            let renew_in = desk.heartbeat(&connection, None).await;
            assert!(renew_in < TTL / 2, "{renew_in:?}");
            desk.wait(renew_in).await;
            desk.registrar.still_admits(&connection).unwrap();
            desk.certify(&connection, &own).unwrap();
        }
    }
    assert!(!desk.has_news());
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_set_back_keeps_no_silent_session_and_revives_no_key() {
    let desk = Desk::new();
    let old = desk.enroll(&key());
    let new = desk.certify(&old, &key()).unwrap();
    desk.registrar.complete_rotation(&new).unwrap();
    desk.admit(&new).unwrap();
    desk.wait(OVERLAP).await;
    desk.step_clock_back(OVERLAP);
    assert!(desk.has_news());
    assert_refused(desk.admit(&old), "has been replaced");

    desk.step_clock_back(YEAR);
    tokio::time::advance(TTL).await;
    assert!(desk.has_news());
    assert_refused(desk.registrar.still_admits(&new), "without being renewed");
    let desk = desk.restart();
    assert_refused(desk.admit(&old), "has been replaced");
    desk.admit(&new).unwrap();
}

#[tokio::test]
async fn a_clock_that_is_set_back_revives_no_token_of_a_revoked_node() {
    let desk = Desk::new();
    desk.enroll(&key());
    let expired = desk.token(Duration::from_millis(1));
    let expires = crate::fleet::token::Token::parse(&expired).unwrap().expires;
    tokio::time::sleep(time::between(time::now(), expires + 1)).await;
    assert_eq!(desk.revoke().await, 0);
    desk.step_clock_back(DAY);
    assert_refused(desk.redeem(1, &expired, &key()), "withdrawn");
}
