//! Selectors, tags and access rules.

use proptest::prelude::*;

use crate::policy::{AccessRule, AccessRules, Described, Selection, Selector, TagChanges, Tagged, Tags, parse_tags};

#[derive(Debug)]
struct Node {
    identity: String,
    tags: Tags,
    labels: Tags,
}

impl Described for Node {
    fn identity(&self) -> &str {
        &self.identity
    }

    fn tags(&self) -> &Tags {
        &self.tags
    }

    fn says(&self, name: &str) -> Option<&str> {
        self.labels.get(name).map(String::as_str)
    }
}

impl Node {
    fn tagged(&self) -> Tagged<'_> {
        Tagged { identity: &self.identity, tags: &self.tags }
    }
}

fn node() -> impl Strategy<Value = Node> {
    let pairs = || prop::collection::btree_map("[ab]", "[xy]{1,2}", 0..3);
    ("sv::[pq]::[12]", pairs(), pairs()).prop_map(|(identity, tags, labels)| Node { identity, tags, labels })
}

const TRUSTED_TERM: &str = r"(\*|sv::[pq*?]::[12*]|[ab]!?=[xy*?]{1,2})";

fn selector(term: &str) -> impl Strategy<Value = String> + use<> {
    prop::string::string_regex(&format!("{term}(,{term}){{0,2}}")).unwrap()
}

fn rule() -> impl Strategy<Value = AccessRule> {
    let side = || selector(TRUSTED_TERM).prop_map(|text| Selector::parse_for_rule(&text).unwrap());
    (side(), side(), prop::collection::vec("[ab]", 0..3)).prop_map(|(from, to, same)| AccessRule { from, to, same })
}

#[test]
fn each_kind_of_term_holds_as_written() {
    let tags = parse_tags(&["env=prod", "team=data/etl jobs"]).unwrap();
    let node = Node { identity: "sv::web::eu.1".into(), tags, labels: parse_tags(&["region=eu"]).unwrap() };
    let holds = |text| Selection::parse([text]).unwrap().matches(&node);
    for text in ["*", "sv.web.*", "sv.web.eu.1", " sv::*::eu.? , env = p* ", "team=*jobs", "team=d*", "zone!=*"] {
        assert!(holds(text), "{text}");
    }
    for text in ["sv::web::eu", "env=pro", "env=PROD", "env!=p*", "zone=*", "region=eu", "node.env=prod", "*,a=b"] {
        assert!(!holds(text), "{text}");
    }
}

#[test]
fn a_tenants_pattern_leaves_no_name_behind_and_takes_a_group_only_whole() {
    let takes =
        |text, identity| Selection::parse([text]).unwrap().matches_token(Tagged { identity, tags: &Tags::new() });
    assert!(takes("sv::t::*", "sv::t::a/b") && takes("sv::t*", "sv::t::*") && takes("sv::?::*", "sv::t::*"));
    for text in ["sv::t::?", "sv::t::a*", "sv::t::a", "node.os!=linux"] {
        assert!(!takes(text, "sv::t::*"), "{text}");
    }
}

#[test]
fn a_bad_selector_or_tag_is_quoted() {
    for text in
        ["", "a=b,", "prod", "sv::web", "=x", "!=x", "a=", "a==b", "a b=c", "node.=x", "a=[", "sv::[::a", "a={x"]
    {
        assert!(Selector::parse(text).unwrap_err().contains(&format!("{text:?}")), "{text}");
    }
    assert!(Selector::parse(&"a=b,".repeat(300)).unwrap_err().contains("longer than 1024 bytes"));
    for word in ["a", "-", "=x", "a=", "a-=x", "a!=x", "a b=c", "a::b=c", "node.a=x", "a=*", "a= x", "a=\x1b", "é=x"] {
        assert!(TagChanges::parse(&[word]).unwrap_err().contains(&format!("{word:?}")), "{word}");
    }
}

proptest! {
    #![proptest_config(super::seeded(256))]

    #[test]
    fn any_tag_that_can_be_set_can_be_selected_by_its_own_text(word in "[a-c./_!-]{1,3}=[ -~é]{1,4}") {
        if let Ok(tags) = parse_tags(&[&word]) {
            let tagged = Tagged { identity: "sv::a::b", tags: &tags };
            prop_assert!(Selection::parse([&word]).unwrap().matches(&tagged));
        }
    }

    #[test]
    fn the_gateway_takes_every_outline_and_loses_no_node_by_it(
        texts in prop::collection::vec(selector(&format!(r"({TRUSTED_TERM}|node\.[ab]!?=[xy*?])")), 0..4),
        nodes in prop::collection::vec(node(), 8),
    ) {
        let selection = Selection::parse(&texts).unwrap();
        let outline = Selection::parse_outline(&selection.outline()).unwrap();
        prop_assert!(nodes.iter().all(|node| outline.matches(node) || !selection.matches(node)));
    }

    #[test]
    fn reaches_give_what_the_rules_say(
        list in prop::collection::vec(rule(), 0..4),
        nodes in prop::collection::vec(node(), 6),
    ) {
        let rules = AccessRules::new(list.clone());
        for (caller, callee) in nodes.iter().flat_map(|caller| nodes.iter().map(move |callee| (caller, callee))) {
            let agree = |name: &String| caller.tags.contains_key(name) && caller.tags.get(name) == callee.tags.get(name);
            let allowed =
                list.iter().any(|rule| rule.from.matches(caller) && rule.to.matches(callee) && rule.same.iter().all(agree));
            let reach = rules.reach(caller.tagged());
            prop_assert_eq!(reach.allows_calling(&rules.reach(callee.tagged())), allowed);
            prop_assert_eq!(rules.allows(&reach, callee.tagged()), allowed);
            prop_assert!(allowed || !rules.allows_by_name(&reach, &callee.identity));
            prop_assert!(!allowed || rules.allows_some_of(&reach, &callee.identity[.."sv::p".len()]));
        }
    }
}
