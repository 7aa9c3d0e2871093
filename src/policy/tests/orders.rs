//! Commands, contexts and batches.

use std::path::Path;
use std::sync::Arc;

use proptest::prelude::*;

use crate::policy::{Batch, CommandPattern, JobContext, Rollout, Wish, WordPattern, choose_context};

fn words(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.to_owned()).collect()
}

fn admits(pattern: &[&str], argv: &[&str]) -> bool {
    CommandPattern::new(pattern).unwrap().admits(&words(argv))
}

fn context(name: &str, signers: &str) -> JobContext {
    JobContext { name: name.into(), signers: vec![WordPattern::new(signers).unwrap()], ..JobContext::default() }
}

#[test]
fn each_pattern_is_for_one_whole_argument() {
    for (pattern, argv, expected) in [
        (&["cat", "/var/*"][..], &["cat", "/var/log/a b\nc"][..], true),
        (&["cat", "*"], &["cat", ""], true),
        (&["cat", "*"], &["cat"], false),
        (&["cat", "*"], &["cat", "a", "b"], false),
        (&["cat"], &["/tmp/cat"], false),
        (&["cat"], &["cat "], false),
        (&["stop", "app-?"], &["stop", "app-1\n"], false),
        (&["stop", "[a-c]"], &["stop", "[a-c]"], false),
        (&["stop", "{a,b}"], &["stop", "a"], false),
        (&["ls", "*"], &["ls", "-l"], false),
        (&["ls", "?l"], &["ls", "-l"], false),
        (&["ls", "[^a]l"], &["ls", "-l"], false),
        (&["ls", "-*"], &["ls", "-l"], true),
        (&["ls", "**"], &["ls"], true),
        (&["ls", "**"], &["ls", "-l", "/"], true),
        (&["ls", "**", "x"], &["ls", "-l", "x"], false),
        (&["ls", "**", "x"], &["ls", "a", "b", "x"], false),
    ] {
        assert_eq!(admits(pattern, argv), expected, "{pattern:?} {argv:?}");
    }
    for bad in [&[][..], &[""], &["test", "["]] {
        assert!(CommandPattern::new(bad).is_err(), "{bad:?}");
    }
}

#[test]
fn the_first_context_with_the_signer_that_admits_it_is_chosen() {
    let uptime = vec![CommandPattern::new(&["uptime"]).unwrap()];
    let contexts = [
        JobContext { commands: uptime.clone(), terminal: true, ..context("others", "*@elsewhere") },
        JobContext { read: vec!["/var/log".into()], ..context("readers", "*@ops") },
        JobContext { commands: uptime.clone(), ..context("ops", "*@ops") },
        JobContext { commands: uptime, ..context("later", "*") },
    ]
    .map(Arc::new);
    let choose = |wish| choose_context(&contexts, &words(&["ann@ops"]), &wish).map(|context| context.name.as_str());
    let argv = words(&["uptime"]);
    assert_eq!(choose(Wish::Program(&argv)), Ok("ops"));
    assert_eq!(choose(Wish::Read(Path::new("/var//log/./a"))), Ok("readers"));
    for wish in [
        Wish::Terminal(&argv),
        Wish::Terminal(&[]),
        Wish::Read(Path::new("/var/logs/a")),
        Wish::Read(Path::new("/var/log/../a")),
        Wish::Read(Path::new("var/log/a")),
        Wish::Write(Path::new("/var/log/a")),
        Wish::Tool("node.drain"),
        Wish::Configure(Vec::new()),
    ] {
        let reason = choose(wish).unwrap_err();
        assert!(reason.contains("not readers, since") && !reason.contains("others"), "{reason}");
    }
}

#[test]
fn no_context_can_open_the_sections_that_guard_the_node() {
    let configure = words(&["executor", "gateway", "logging"]);
    let context = JobContext { tools: vec![WordPattern::new("*").unwrap()], configure, ..context("all", "*") };
    let admits = |sections: &[&str]| context.judge(&Wish::Configure(sections.to_vec())).is_ok();
    assert!(admits(&["logging"]));
    assert!(!admits(&["logging", "executor"]) && !admits(&["gateway"]) && !admits(&["terminator"]));
}

#[test]
fn a_batch_is_a_number_or_a_share() {
    let first = |batch: &str, total| Rollout::new(total, batch.parse().unwrap(), None).start().len();
    assert_eq!([first("3", 10), first("30", 10), first("25%", 10), first("1%", 10)], [3, 10, 2, 1]);
    for bad in ["", "0", "0%", "101%", "-1", "1.5", "%", "1 %"] {
        assert!(bad.parse::<Batch>().is_err(), "{bad}");
    }
}

proptest! {
    #![proptest_config(crate::flow::seeded(300))]

    #[test]
    fn quoted_text_admits_only_itself(argv in prop::collection::vec("[-a*?/\\[\\\\\n]{1,4}", 1..4), more in "[a/]") {
        let quote = |word: &String| word.chars().flat_map(|letter| ['\\', letter]).collect::<String>();
        let pattern = CommandPattern::new(&argv.iter().map(quote).collect::<Vec<_>>()).unwrap();
        prop_assert!(pattern.admits(&argv));
        for place in 0..argv.len() {
            let mut changed = argv.clone();
            changed[place].push_str(&more);
            prop_assert!(!pattern.admits(&changed));
        }
        prop_assert!(!pattern.admits(&[argv.clone(), vec![more]].concat()));
        prop_assert!(!pattern.admits(&argv[1..]));
    }

    #[test]
    fn a_star_admits_all_but_options(argument in "(?s)-?.{0,12}") {
        prop_assert_eq!(admits(&["run", "*"], &["run", &argument]), !argument.starts_with('-'));
        prop_assert!(admits(&["run", "**"], &["run", &argument, &argument]));
    }

    #[test]
    fn an_admitted_path_is_written_under_its_folder(path in "(/|\\.\\.|\\.|srv|x){0,8}") {
        let context = JobContext { write: vec!["/srv".into()], ..JobContext::default() };
        let parts: Vec<_> = path.split('/').filter(|part| !["", "."].contains(part)).collect();
        let is_inside = path.starts_with('/') && parts.first() == Some(&"srv") && !parts.contains(&"..");
        prop_assert_eq!(context.judge(&Wish::Write(Path::new(&path))).is_ok(), is_inside);
    }

    #[test]
    fn a_rollout_keeps_its_order_its_size_and_its_limit(
        outcomes in prop::collection::vec(any::<bool>(), 0..40),
        size in 1..8usize,
        limit in prop::option::of(0..4usize),
        seed: u64,
    ) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut rollout = Rollout::new(outcomes.len(), Batch::Nodes(size), limit);
        let (mut started, mut running, mut failures) = (Vec::new(), Vec::new(), 0);
        loop {
            let starting = rollout.start();
            prop_assert!(starting.is_empty() || limit.is_none_or(|limit| failures <= limit && running.is_empty()));
            started.extend(starting.clone());
            running.extend(starting);
            prop_assert!(running.len() <= size);
            prop_assert!(limit.is_some() || running.len() == size || started.len() == outcomes.len());
            if running.is_empty() {
                break;
            }
            let has_succeeded = outcomes[running.swap_remove(random.usize(..running.len()))];
            failures += usize::from(!has_succeeded);
            rollout.finish(has_succeeded);
        }
        prop_assert!(started.len() == outcomes.len() || limit.is_some_and(|limit| failures > limit));
        prop_assert!(started.iter().copied().eq(0..started.len()));
    }
}
