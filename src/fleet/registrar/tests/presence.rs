use tokio::time::advance;

use super::*;

fn report() -> Option<pb::Report> {
    let labels = [("region".into(), "eu".into())].into();
    Some(pb::Report { version: "1.2.3".into(), backends: vec!["ssh".into()], labels, ..Default::default() })
}

fn state(desk: &Desk) -> (String, bool) {
    (desk.nodes().remove(0).state.name().into(), desk.registrar.is_healthy(NODE))
}

#[tokio::test(start_paused = true)]
async fn three_missed_heartbeats_degrade_a_node_and_six_take_it_offline() {
    let desk = Desk::new();
    let connection = desk.enroll(&key());
    desk.registrar.session_changed(NODE, true);
    desk.heartbeat(&connection, report()).await;
    for (wait_ms, expected) in [(29_999, "online"), (1, "degraded"), (29_999, "degraded"), (1, "offline")] {
        advance(Duration::from_millis(wait_ms)).await;
        assert_eq!(state(&desk), (expected.into(), expected == "online"));
    }
    desk.heartbeat(&connection, None).await;
    assert_eq!(state(&desk).0, "offline", "a process that only calls out says nothing about the node");
    desk.heartbeat(&connection, report()).await;
    assert_eq!(state(&desk), ("online".into(), true));
    assert!(desk.registrar.is_healthy("sv::not::enrolled"));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_hangs_up_is_offline_at_once_and_a_silent_one_is_not() {
    for (silence, expected) in [(9, "offline"), (35, "degraded")] {
        let desk = Desk::new();
        desk.heartbeat(&desk.enroll(&key()), report()).await;
        desk.registrar.session_changed(NODE, true);
        advance(Duration::from_secs(silence)).await;
        desk.registrar.session_changed(NODE, false);
        assert_eq!(state(&desk).0, expected);
    }
}

#[tokio::test]
async fn a_report_outlasts_the_gateway() {
    let desk = Desk::new();
    desk.heartbeat(&desk.enroll(&key()), report()).await;
    let node = desk.restart().nodes().remove(0);
    assert_eq!((node.state.name(), node.report), ("offline", report().unwrap().into()));
    assert!(node.last_seen.is_some());
}
