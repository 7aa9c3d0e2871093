//! Tokens for a group, and the tags that tokens give.

use std::sync::Barrier;

use super::*;

impl Desk {
    fn token_with(&self, identity: &str, uses: u32, tags: &[&str]) -> String {
        let tags = tags.iter().copied().map(str::to_owned).collect();
        token_in(self.folder.path(), Change::Token { identity: identity.into(), tags, uses, ttl_ms: 60_000 }).unwrap()
    }

    fn identity_for(&self, token: &str, key: &KeyPair, specifier: &str) -> Result<String, Status> {
        self.redeem_as(fastrand::u8(..), token, key, specifier).map(|pass| pass.identity.clone())
    }

    fn tags(&self) -> String {
        serde_json::json!(*self.registrar.tags(NODE).unwrap()).to_string()
    }
}

#[tokio::test]
async fn racing_nodes_get_one_name_each_and_no_more_uses_than_there_are() {
    let desk = Desk::new();
    let (token, start) = (desk.token_with("sv::db::*", 3, &[]), Barrier::new(20));
    let race = |host: u8| {
        let key = key();
        start.wait();
        desk.redeem_as(host, &token, &key, &format!("name-{}", host % 5))
    };
    let winners: Vec<_> = std::thread::scope(|scope| {
        let racers: Vec<_> = (0..20).map(|host| scope.spawn(move || race(host))).collect();
        racers.into_iter().flat_map(|racer| racer.join().unwrap()).collect()
    });
    assert_eq!((winners.len(), desk.nodes().len()), (3, 3));
    for winner in winners {
        desk.admit(&winner).unwrap();
    }
}

#[tokio::test]
async fn a_node_that_lost_its_answer_gets_its_name_again_and_takes_no_second_use() {
    let (desk, own) = (Desk::new(), key());
    let token = desk.token_with("sv::db::*", 2, &[]);
    desk.identity_for(&token, &own, "one").unwrap();
    let desk = desk.restart();
    assert_eq!(desk.identity_for(&token, &own, "renamed").unwrap(), NODE);
    desk.identity_for(&token, &key(), "two").unwrap();
    desk.step_clock_forward(Duration::from_secs(120));
    assert_eq!(desk.identity_for(&token, &own, "one").unwrap(), NODE, "though it has expired and is used up");
    desk.step_clock_back(Duration::from_secs(120));

    let another = desk.token_with("sv::db::*", 5, &["role=admin"]);
    assert_eq!(desk.identity_for(&another, &own, "one").unwrap(), NODE, "its own key takes over nobody");
    assert_eq!(desk.tags(), "{}", "and gains nothing by it");
    desk.revoke().await;
    assert_refused(desk.identity_for(&another, &own, "one"), "is taken");
}

#[tokio::test]
async fn a_name_is_plain_and_is_free_again_once_its_token_has_expired() {
    let desk = Desk::new();
    let token = desk.token_with("sv::db::*", 9, &[]);
    for name in ["*", "a::b", ":a", "a/b", "a,b", "a b", "-a", "\u{430}", "a\n", &"a".repeat(129)] {
        assert_refused(desk.identity_for(&token, &key(), name), "cannot be the last part");
    }
    assert_refused(desk.identity_for(&token, &key(), ""), "upgrade");
    desk.token(Duration::from_secs(10));
    assert_refused(desk.identity_for(&token, &key(), "one"), "is taken");
    desk.step_clock_forward(Duration::from_secs(11));
    assert_eq!(desk.identity_for(&token, &key(), "one").unwrap(), NODE);
    assert_eq!(desk.identity_for(&desk.token(TTL), &key(), "other").unwrap(), NODE, "an exact token leaves no choice");
}

#[tokio::test]
async fn a_node_that_enrolls_again_keeps_its_tags_unless_it_was_revoked() {
    let desk = Desk::new();
    let enroll = |desk: &Desk, tags: &[&str]| desk.redeem(1, &desk.token_with(NODE, 1, tags), &key()).unwrap();
    enroll(&desk, &["tenant=acme", "env=test"]);
    enroll(&desk, &["env=prod"]);
    assert_eq!(desk.tags(), r#"{"env":"prod","tenant":"acme"}"#);
    desk.revoke().await;
    enroll(&desk, &["zone=x"]);
    assert_eq!([desk.tags(), desk.restart().tags()], [r#"{"zone":"x"}"#; 2]);
}
