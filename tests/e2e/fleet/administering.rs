//! `token`, `tag` and `revoke`, on the gateway's host and from afar.

use serde_json::json;

use super::{BY_TENANT, Fleet, Host, assert_refused, identities};
use crate::support::assert_contains;

#[test]
fn nobody_administers_from_afar_unless_the_file_names_them_and_each_act_is_logged() {
    let fleet = Fleet::start("");
    let laptop = fleet.enroll("sv::ops::laptop");
    fleet.enroll("sv::web::a");
    let commands = ["token sv::web::b", "tag --on sv::web::* env=prod", "revoke sv::web::a", "revoke --on env=prod"];
    for command in commands {
        assert_refused(laptop.try_run(command), "sv::ops::laptop is not in embedded_gateway.operators");
    }
    assert_eq!(fleet.gateway.wait_log("may not use `tag`")["caller"], "sv::ops::laptop");
    assert_eq!(fleet.status_of("sv::web::a")["tags"], json!({}));

    fleet.reload("operators: ['sv::ops::*']", "");
    let [token, ..] = commands.map(|command| laptop.run(command));
    Host::new().run(&format!("join {token}"));
    let node = fleet.status_of("sv::web::a");
    assert_eq!((&node["tags"], &node["state"]), (&json!({"env": "prod"}), &json!("revoked")));
    assert_eq!(fleet.gateway.wait_log("revoke --on env=prod")["operator"], "sv::ops::laptop");
    let query = "SELECT group_concat(event, ' ') FROM log WHERE detail LIKE '%by sv::ops::laptop'";
    let events: String = fleet.database().query_one(query, [], |row| row.get(0)).unwrap();
    assert_eq!(events, "token tags revocation revocation");
    assert!(!fleet.gateway.log().contains(&token[5..40]));
}

#[test]
fn an_operator_by_tag_stops_being_one_with_the_tag_and_can_revoke_itself() {
    let fleet = Fleet::start("operators: [role=admin]");
    let [one, other] = ["one", "other"].map(|name| fleet.enroll(&format!("sv::desk::{name} --tag role=admin")));
    one.run("tag --on sv::desk::other role-");
    assert_refused(other.try_run("tag --on sv::desk::other role=admin"), "is not in embedded_gateway.operators");
    let spare = one.run("token sv::desk::spare --tag role=admin");
    assert_contains(&one.run("revoke sv.desk.one"), "sv::desk::one is revoked.");
    assert_refused(Host::new().try_run(&format!("join {spare}")), "withdrawn");
    assert_refused(one.try_run("nodes"), "was revoked");
}

#[test]
fn a_tenant_leaves_with_its_nodes_and_its_tokens() {
    let fleet = Fleet::start(BY_TENANT);
    let mut leaving = fleet.node("sv::app::zenith --tag tenant=zenith");
    fleet.enroll("sv::app::acme --tag tenant=acme");
    let tokens = ["sv::app::* --uses 9 --tag tenant=zenith", "sv::db::z --tag tenant=zenith", "sv::app::zenith"];
    let tokens = tokens.map(|terms| fleet.run(&format!("token {terms}")));
    let staying = fleet.run("token sv::app::* --tag tenant=acme");
    assert_eq!(
        fleet.run("revoke --on tenant=zenith"),
        "sv::app::zenith is revoked.\nOpen tokens withdrawn: 3, for sv::app::*, sv::db::z, sv::app::zenith."
    );
    assert_contains(leaving.ending().message(), "was revoked");
    for token in tokens {
        assert_refused(Host::new().try_run(&format!("join {token} --specifier back")), "withdrawn");
    }
    let for_a_lost_key = fleet.run("token sv::app::acme");
    assert_eq!(fleet.run("revoke --on tenant!=acme"), "sv::app::zenith is revoked.");
    Host::new().run(&format!("join {for_a_lost_key}"));
    Host::new().run(&format!("join {staying} --specifier second"));
    assert_eq!(fleet.status_of("sv::app::acme")["state"], "offline");
}

#[test]
fn a_bad_command_names_its_flaw_and_changes_nothing() {
    let fleet = Fleet::start("operators: ['sv::ops::*']");
    let laptop = fleet.enroll("sv::ops::laptop");
    let full: String = (0..64).map(|number| format!(" --tag t{number}=x")).collect();
    fleet.enroll("sv::web::a");
    fleet.enroll(&format!("sv::web::b{full}"));
    for folder in [&laptop.folder, &fleet.gateway.folder] {
        folder.write("empty", "# none\n\n");
        folder.write("many", "a=*x\n".repeat(257));
        folder.write("bad", "sv::web::a\nenv=[\n");
    }
    for (command, words) in [
        ("tag --on * env", "the tag \"env\" is not valid"),
        ("tag --on * a=1 node.os=x", "the tag \"node.os=x\" is not valid"),
        ("tag --on * a=1,b=2", "the tag \"a=1,b=2\" is not valid"),
        ("tag --on * a=1 a-", "a is given twice"),
        ("tag --on sv::web::* more=x", "for sv::web::b, that makes 65 tags"),
        ("tag --on sv::web::c a=1", "sv::web::c is not enrolled"),
        ("revoke --on env=prod", "no node matches"),
        ("revoke --on ", "the selector \"\" is not valid"),
        ("revoke --on env!=", "the selector \"env!=\" is not valid"),
        ("revoke --on tenat!=beta", "no node has the tag tenat"),
        ("revoke --on @empty", "empty holds no selector"),
        ("revoke --on @bad", "bad, line 2: the selector \"env=[\""),
        ("revoke --on @many", "may have 256 terms"),
        ("revoke --on @missing", "cannot read the selectors in missing"),
        ("revoke tenant=acme", "for a selector, use --on"),
        ("revoke sv::web::*", "to revoke its nodes, use --on"),
        ("token sv::web::c --uses 2", "--uses is for a group"),
        ("token sv::web::* --uses 0", "--uses must be above zero"),
        ("token sv::web::a* --uses 2", "is not one node's identity, nor a group's"),
        ("token sv::web::c --tag env-", "the tag \"env-\" is not valid"),
    ] {
        assert_refused(fleet.try_run(command), words);
        assert_refused(laptop.try_run(command), words);
    }
    assert_refused(laptop.try_run("revoke --on t0!=x"), "t0!=x takes you too");
    let events: u32 = fleet.database().query_one("SELECT count(*) FROM log", [], |row| row.get(0)).unwrap();
    assert_eq!(events, 6, "three tokens and three enrollments");
}

#[test]
fn tags_are_set_while_the_gateway_is_away_and_outlast_it() {
    let mut fleet = Fleet::start("");
    fleet.enroll("sv::web::a --tag env=test --tag zone=x");
    fleet.gateway.signal(rustix::process::Signal::KILL);
    fleet.gateway.wait_exit();
    fleet.run("tag --on zone=x env=prod zone-");
    assert_contains(&fleet.run("tag --on env=prod zoen-"), "did not change: 1.");
    assert_eq!(identities(&fleet.run("nodes --json --on env=prod")), ["sv::web::a"]);
    let fleet = Fleet::start_in(&fleet.gateway.folder, "");
    assert_eq!(fleet.status_of("sv::web::a")["tags"], json!({"env": "prod"}));
}

#[test]
fn a_token_from_a_folder_that_no_gateway_has_used_says_so() {
    let host = Host::new();
    host.folder.write("gateway.yaml", Fleet::file("a:1", "", ""));
    let remarks = || host.command().args(["token", "sv::web::a", "--config", "gateway.yaml"]).output().unwrap().stderr;
    assert_eq!(
        [(); 2].map(|()| String::from_utf8(remarks()).unwrap().contains("made a new CA in state")),
        [true, false]
    );
}
