use super::*;

#[tokio::test]
async fn renewal_is_due_after_a_third_of_the_lifetime() {
    let (desk, own) = (Desk::new(), key());
    let connection = desk.enroll(&own);
    assert!(desk.heartbeat(&connection, None).await.abs_diff(TTL / 3) < Duration::from_secs(30));
}

#[tokio::test]
async fn a_connection_outlives_the_overlap_only_by_proving_the_new_key() {
    let (desk, old, new) = (Desk::new(), key(), key());
    let honest = desk.enroll(&old);
    let stolen = desk.certify(&honest, &old).unwrap();
    desk.registrar.complete_rotation(&desk.certify(&honest, &new).unwrap()).unwrap();
    desk.admit(&stolen).unwrap();
    assert_refused(desk.certify(&stolen, &old), "only the key in force");
    assert_refused(desk.certify(&stolen, &key()), "only the key in force");

    assert_eq!(desk.heartbeat(&honest, None).await, Duration::ZERO);
    desk.certify(&honest, &new).unwrap();
    age_overlaps(&desk.registrar, OVERLAP);
    desk.admit(&honest).unwrap();
    assert_refused(desk.admit(&stolen), "has been replaced");
    assert_eq!(desk.events(), "token enrollment rotation");
}

#[tokio::test]
async fn a_connection_can_follow_two_quick_rotations() {
    let (desk, first, second, third) = (Desk::new(), key(), key(), key());
    let session = desk.enroll(&first);
    let mut command = desk.certify(&session, &first).unwrap();
    for key in [&second, &third] {
        command = desk.certify(&command, key).unwrap();
        desk.registrar.complete_rotation(&command).unwrap();
    }
    desk.certify(&session, &third).unwrap();
    age_overlaps(&desk.registrar, OVERLAP);
    desk.admit(&session).unwrap();
}

#[tokio::test]
async fn a_new_key_must_be_proved() {
    let desk = Desk::new();
    let mut request = signing_request(&key());
    *request.last_mut().unwrap() ^= 1;
    assert_refused(desk.registrar.certify(&desk.enroll(&key()), &request, TERMS), "signing request is not valid");
}

#[tokio::test]
async fn a_revoked_key_stays_out_after_a_restart_and_a_new_enrollment() {
    let (desk, own) = (Desk::new(), key());
    let old = desk.enroll(&own);
    desk.revoke().await;
    assert_refused(desk.admit(&old), "was revoked");
    let desk = desk.restart();
    assert_refused(desk.certify(&old, &own), "was revoked");
    desk.admit(&desk.enroll(&key())).unwrap();
    assert_refused(desk.admit(&old), "has been replaced");
}
