//! A browser's login, and what its cookies are good for.

use serde_json::json;

use super::door::{Door, HTML, OWN, UPGRADE, WIKI};
use super::issuer::{ANN, Issuer};
use crate::support::http::Message;
use crate::support::{assert_contains, wait_until};

#[track_caller]
fn assert_refused(page: &Message, status: u16, cause: &str) {
    assert_contains(&page.text(), cause);
    assert_eq!((page.status(), page.header("content-type")), (status, Some("text/html; charset=utf-8")));
    assert_eq!(page.values("set-cookie"), [b""; 0]);
    assert_eq!(page.header("referrer-policy"), Some("no-referrer"));
}

#[test]
fn one_login_serves_every_host_and_each_cookie_only_its_own() {
    let door = Door::open();
    let mut browser = door.browser();
    let hand_off = browser.until(&format!("{}//other.example/a?b=c", door.url(WIKI)), "/hand-off");
    let back = browser.visit(&hand_off);
    assert_eq!(back.header("location").unwrap(), format!("{}//other.example/a?b=c", door.url(WIKI)));
    let cookie = back.header("set-cookie").unwrap();
    assert!(cookie.starts_with("__Host-") && cookie.ends_with("; Secure; HttpOnly; SameSite=Lax"), "{cookie}");

    assert_eq!(browser.browse(&door.url("blog.test")).text(), "wiki");
    assert_eq!(door.issuer.state().logins.len(), 1);
    for (from, to) in [(WIKI, "blog.test"), (WIKI, OWN), (OWN, WIKI)] {
        door.refused("GET /", to, &browser.cookies(from), 401, "not one for this host");
    }
}

#[test]
fn each_step_works_once_and_only_in_the_browser_that_began() {
    let door = Door::open();
    let (mut own, mut other) = (door.browser(), door.browser());
    other.until(&door.url(WIKI), "/callback");
    let mut url = door.url(WIKI);
    for step in ["/callback", "/hand-off"] {
        let at_step = own.until(&url, step);
        assert_refused(&other.visit(&at_step), 403, "begun in another browser");
        assert_refused(&own.visit(&format!("{at_step}A")), 400, "not one that this portal has made");
        url = own.visit(&at_step).header("location").unwrap().to_owned();
        assert_refused(&own.visit(&at_step), 403, "has been used");
    }
    let for_blog = own.until(&door.url("blog.test"), "/hand-off");
    assert_refused(&own.visit(&for_blog.replace("blog.test", WIKI)), 400, "not one that this portal has made");
    assert_eq!(own.visit(&url).text(), "wiki");
}

#[test]
fn tabs_that_begin_at_once_all_arrive_and_one_logout_ends_them_all() {
    let door = Door::open();
    let mut tabs = [door.browser(), door.browser()];
    let callbacks = tabs.each_mut().map(|tab| tab.until(&door.url(WIKI), "/callback"));
    let [mut browser, second] = tabs;
    for (host, jar) in second.jars {
        browser.jars.entry(host).or_default().extend(jar);
    }
    let jars = callbacks.map(|callback| {
        let mut tab = browser.clone();
        assert_eq!(tab.browse(&callback).status(), 200);
        tab
    });
    let (elsewhere, _) = door.exchange("POST /.portal/logout", "blog.test", &jars[0].as_page("blog.test"));
    assert_contains(&elsewhere.text(), "No session was ended");
    door.exchange("POST /.portal/logout", OWN, &jars[0].as_page(OWN));
    for tab in jars {
        door.refused("GET /", WIKI, &tab.cookies(WIKI), 401, "the session has ended");
    }
}

#[test]
fn a_login_has_three_tries_at_the_provider() {
    let door = Door::open();
    let mut browser = door.browser();
    let callback = browser.until(&door.url(WIKI), "/callback");
    door.issuer.state().id_token = json!({"nonce": "other"});
    assert_eq!([(); 5].map(|()| browser.visit(&callback).status()), [401, 401, 401, 403, 403]);
    assert_eq!(door.issuer.state().trades, 3);
}

#[test]
fn a_login_that_is_under_way_does_not_outlast_its_provider() {
    let door = Door::open();
    let mut browser = door.browser();
    let callback = browser.until(&door.url(WIKI), "/callback");
    door.issuer.state().is_stalled = true;
    std::thread::scope(|scope| {
        let answer = scope.spawn(|| browser.visit(&callback));
        wait_until("the trade", || door.issuer.state().trades == 1);
        door.reload(json!({"portal": {"oidc": {"client_id": "other"}}}));
        door.issuer.state().is_stalled = false;
        assert_refused(&answer.join().unwrap(), 503, "provider has just changed");
    });
}

#[test]
fn someone_with_no_role_can_start_over_with_another_account() {
    let door = Door::open();
    let mut browser = door.browser();
    door.issuer.state().id_token = json!({"sub": "eve", "groups": []});
    let page = browser.browse(&door.url(WIKI)).text();
    let link = page.split("<a href=\"").nth(1).unwrap().split('"').next().unwrap().replace("&amp;", "&");
    door.issuer.state().id_token = json!({});
    assert_eq!(browser.browse(&(door.url(OWN) + &link)).text(), "wiki");
    let prompts: Vec<_> = door.issuer.state().logins.iter().map(|login| login.get("prompt").cloned()).collect();
    assert_eq!(prompts, [None, Some("login".into())]);
}

#[test]
fn a_login_leads_back_only_to_a_host_that_a_route_or_the_certificate_names_and_on_the_portals_port() {
    let hosts = [WIKI, "*.apps.example", "wiki.*", "*ours.example", "*.example"];
    let mut routes = hosts.map(|host| json!({"host": host, "topic": "sv::api::one"})).to_vec();
    routes.push(json!({"topic": "sv::api::one"}));
    let door = Door::with(Issuer::start(), json!({"portal": {"routes": routes}}));
    assert_eq!(door.browser().browse(&door.url("a.apps.example")).text(), "wiki");
    for host in ["other.invalid", "wiki.other.invalid", "notours.example", "other.example"] {
        door.refused("GET /", host, HTML, 403, "no login leads to the host");
    }
    let (begun, _) = door.exchange("GET https://wiki.test:1/", WIKI, HTML);
    let hand_off = door.browser().until(begun.header("location").unwrap(), "/hand-off");
    assert!(hand_off.starts_with(&format!("{}/", door.url(WIKI))), "{hand_off}");
    door.refused("POST /", WIKI, HTML, 401, "You are not logged in");
}

#[test]
fn an_id_token_that_is_not_the_answer_to_this_login_starts_no_session() {
    let door = Door::with(Issuer::start(), json!({"portal": {"oidc": {"user_claim": "email", "audience": "api"}}}));
    for (changes, status, cause) in [
        (json!({"email": ANN, "nonce": "other"}), 401, "nonce"),
        (json!({"email": ANN, "nonce": null}), 401, "nonce"),
        (json!({"email": ANN, "aud": "api"}), 401, "is for &quot;api&quot;"),
        (json!({"email": ANN, "aud": ["portal", "other"], "azp": "other"}), 401, "azp"),
        (json!({"email": ANN, "email_verified": false}), 401, "not verified"),
        (json!({}), 401, "no claim email"),
        (json!({"email": "<b>eve</b>", "groups": []}), 403, "no role is for &lt;b&gt;eve&lt;/b&gt;"),
    ] {
        door.issuer.state().id_token = changes;
        assert_refused(&door.browser().browse(&door.url(WIKI)), status, cause);
    }
    let mut browser = door.browser();
    let callback = browser.until(&door.url(WIKI), "/callback");
    assert_refused(&browser.visit(&format!("{callback}&error=%3Cb%3E")), 401, "refused the login: &lt;b&gt;");
    assert_refused(&browser.visit(&format!("{callback}&iss=other")), 401, "another issuer");
}

#[test]
fn claims_that_the_id_token_lacks_come_from_the_user_info_of_the_same_subject() {
    let door = Door::with(Issuer::start(), json!({"portal": {"oidc": {"user_claim": "email"}}}));
    for (info, status) in [
        (json!({"sub": ANN, "email": ANN}), 200),
        (json!({"sub": "other", "email": ANN}), 401),
        (json!({"sub": ANN, "email": ANN, "email_verified": false}), 401),
    ] {
        door.issuer.state().user_info = info;
        assert_eq!(door.browser().browse(&door.url(WIKI)).status(), status);
    }
}

#[test]
fn what_changes_anything_by_the_cookie_needs_the_origin_of_its_host() {
    let door = Door::open();
    let browser = door.logged_in();
    let others =
        [door.url("blog.test"), door.url(OWN), "https://wiki.test".into(), door.url(WIKI).replace("https", "http")];
    let origins = others.iter().map(String::as_str).chain(["null"]).map(|origin| format!("origin: {origin}\r\n"));
    for origin in origins.chain([String::new()]) {
        let headers = browser.cookies(WIKI) + &origin;
        for (line, more) in [("POST /", ""), ("DELETE /", ""), ("GET /", UPGRADE), ("POST /.portal/logout", "")] {
            door.refused(line, WIKI, &format!("{headers}{more}"), 403, "must have the Origin");
        }
    }
    door.refused("POST /.portal/logout", WIKI, "origin: https://other.example\r\n", 403, "must have the Origin");
    door.exchange("GET /.portal/logout", WIKI, &browser.as_page(WIKI));
    door.passed("POST /", &browser.as_page(WIKI));
    door.passed("POST /", &(browser.cookies(WIKI) + "origin: null\r\nsec-fetch-site: same-origin\r\n"));
    door.passed("POST /", &(door.bearer(json!({})) + "origin: https://other.example\r\n"));
}
