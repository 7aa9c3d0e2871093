//! A store that takes no writes, as on a full disk.

use super::*;

impl Desk {
    fn fill_disk(&self) {
        let refuse = "CREATE TRIGGER full BEFORE INSERT ON nodes BEGIN SELECT RAISE(ABORT, 'the disk is full'); END";
        self.database().execute(refuse, []).unwrap();
    }

    fn free_disk(&self) {
        self.database().execute("DROP TRIGGER full", []).unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn renewals_go_on_for_longer_than_the_grace_and_outlast_a_restart() {
    let (desk, own) = (Desk::new(), key());
    let mut connection = desk.enroll(&own);
    desk.fill_disk();
    for _ in 0..5 {
        desk.wait(DAY / 2).await;
        connection = desk.certify(&connection, &own).unwrap();
    }
    desk.restart().admit(&connection).unwrap();
}

#[tokio::test]
async fn what_a_restart_would_lose_is_refused_and_costs_nothing() {
    let desk = Desk::new();
    let (connection, token) = (desk.enroll(&key()), desk.token(TTL));
    desk.fill_disk();
    assert_refused(desk.certify(&connection, &key()), "cannot use its state");
    assert_eq!(record(&desk.registrar).next_key, None);
    for _ in 0..10 {
        assert_refused(desk.redeem(1, &token, &key()), "cannot use its state");
    }
    desk.admit(&connection).unwrap();
    desk.free_disk();
    desk.redeem(1, &token, &key()).unwrap();
}

#[tokio::test]
async fn a_rotation_that_has_begun_is_completed_and_logged_later() {
    let (desk, new) = (Desk::new(), key());
    let old = desk.enroll(&key());
    let connection = desk.certify(&old, &new).unwrap();
    desk.fill_disk();
    desk.heartbeat(&connection, None).await;
    age_overlaps(&desk.registrar, OVERLAP);
    assert_refused(desk.admit(&old), "has been replaced");
    desk.free_disk();
    desk.certify(&connection, &new).unwrap();
    assert_eq!(desk.events(), "token enrollment rotation");
}
