//! Encodings, YAML's forms, and how problems are reported.

use std::path::Path;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const FILE: &str = "# Façade
gateway:
  address: gw:1
  insecure: yes
service:
  implementation: ledger
  specifier: 1.10
terminator:
  enabled: on
  backends:
    - name: café
      url: http://app
      allow_paths:
        - /v1/*
        - '/v2/*'
";

fn load_bytes(bytes: &[u8]) -> Loaded {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    load(file.path(), &|_| None, Purpose::Run)
}

#[test]
fn every_encoding_gives_the_same_snapshot_and_the_same_lines() {
    let text = format!("{FILE}colour: dark\n");
    let plain = loaded(&text);
    assert_eq!(plain.problems[0].line, Some(16));
    for mark in ["", "\u{feff}"] {
        for newline in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", text.replace('\n', newline));
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
            for bytes in [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                let saved = load_bytes(&bytes);
                assert_eq!((&saved.config, &saved.problems), (&plain.config, &plain.problems));
            }
        }
    }
}

#[test]
fn a_file_that_cannot_be_read_is_one_problem_that_names_it() {
    let folder = tempfile::tempdir().unwrap();
    let at = |path: &Path| load(path, &|_| None, Purpose::Run);
    for (loaded, part) in [
        (at(&folder.path().join("absent.yaml")), "absent.yaml"),
        (at(folder.path()), "directory"),
        (load_bytes(&vec![b'#'; 5 << 20]), "larger than 4 MiB"),
        (load_bytes(b"a: 1\n\xa0b\nc: 1"), "line 2 is not UTF-8"),
        (load_bytes(b"\xff\xfea\0b"), "damaged UTF-16"),
        (load_bytes(b"\xff\xfe\0\0a\0\0\0"), "UTF-32"),
    ] {
        assert!(loaded.config.is_none());
        assert!(matches!(&loaded.problems[..], [one] if one.message.contains(part)), "{:?}", loaded.problems);
    }
}

#[test]
fn scalars_keep_their_spelling_where_text_is_wanted() {
    for written in ["1.10", "007", "0x1F", "1e3", "true", "no", "2024-01-01", "123456789012345678901234567890"] {
        assert_eq!(good(&FILE.replace("1.10", written)).service.unwrap().specifier, written);
    }
}

#[test]
fn numbers_take_go_forms_and_never_overflow() {
    let idle =
        |text: &str| first_backend(&with_backend(&format!("url: 'http://a', idle_timeout_ms: {text}"))).idle_timeout;
    for text in ["1000", "1_000", "0x3e8", "01750", "1e3", "1000.0", "+1000", "'1000'"] {
        assert_eq!(idle(text), Duration::from_secs(1), "{text}");
    }
    for text in ["~", "''"] {
        assert_eq!(idle(text), Duration::from_secs(30), "{text}");
    }
    for text in ["9223372036854775807", "99999999999999999999999", "1e300"] {
        assert!(idle(text).as_secs() > 1 << 28 && Instant::now().checked_add(idle(text) * 4).is_some());
    }
    for text in ["1.5", ".inf", "nan", "[1]"] {
        assert_error(&with_backend(&format!("url: 'http://a', idle_timeout_ms: {text}")), "30s");
    }
}

#[test]
fn anchors_and_merge_keys_mean_what_they_expand_to() {
    let merged = "backends: [&a {name: a, url: 'http://a', max_body_bytes: 5}, &b {<<: *a, name: b, url: 'http://b'},
        {name: c, <<: [*b, *a, {require_grant: true}]}]";
    let plain =
        "backends: [{name: a, url: 'http://a', max_body_bytes: 5}, {name: b, url: 'http://b', max_body_bytes: 5},
        {name: c, url: 'http://b', max_body_bytes: 5, require_grant: true}]";
    assert_eq!(
        loaded(&surface("terminator", merged)).config.unwrap(),
        loaded(&surface("terminator", plain)).config.unwrap()
    );
    assert_warning(&format!("x-gateway: &g {{address: gw}}\n{}", with_backend("url: 'http://a'")), "x-gateway");
    assert_error("gateway: {<<: text}", "<< takes a mapping");
}

#[test]
fn a_document_cannot_grow_without_bound() {
    let levels = (1..12).map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(10)));
    let wide = format!("a: &a {}\nb: [{}]", "x".repeat(100_000), "*a, ".repeat(1000));
    for bomb in [format!("a0: &a0 x\n{}", levels.collect::<String>()), wide, "a: &a [*a]".into(), "[".repeat(500)] {
        assert_error(&bomb, "this file is refused");
    }
}

#[test]
fn nesting_of_every_form_is_taken_up_to_the_limit_and_no_further() {
    let forms: [fn(usize) -> String; 6] = [
        |depth| "[".repeat(depth) + &"]".repeat(depth),
        |depth| "{a: ".repeat(depth) + &"}".repeat(depth),
        |depth| format!("\n {}a", "- ".repeat(depth)),
        |depth| (1..=depth).map(|level| format!("\n{:level$}a:", "")).collect(),
        |depth| "[']]', \"]\", it's, # ]\n ".repeat(depth) + &"]".repeat(depth),
        |depth| {
            (0..depth).map(|n| if n == 0 { "&n0 []".into() } else { format!("\nx-{n}: &n{n} [*n{}]", n - 1) }).collect()
        },
    ];
    for form in forms {
        let file = |depth| format!("{FILE}x-deep: {}", form(depth));
        assert!(loaded(&file(63)).config.is_some(), "{}", file(63));
        assert_error(&file(64), "nested more than 64 levels");
    }
    for hostile in ["[", "{", "[a: ", "- ", "? ", "[']', ", "[\n"] {
        assert_error(&hostile.repeat(500_000), "nested more than 64 levels");
        assert_error(&format!("{FILE}---\n{}", hostile.repeat(500_000)), "nested more than 64 levels");
    }
    assert_error(&(0..100_000).map(|n| format!("%TAG !a{n}! b\n")).collect::<String>(), "%TAG lines");
}

#[test]
fn brackets_in_text_are_not_nesting() {
    let brackets = "[".repeat(200);
    let text = format!("{FILE}# {brackets}\nx-a:\n  - '{brackets}'\n  - a{brackets}\n  - |\n    {brackets}");
    assert_eq!(loaded(&text).config, Some(good(FILE)));
}

#[test]
fn legacy_bytes_pass_in_a_comment_and_nowhere_else() {
    // The last two spell a line break and a control character in UTF-8.
    for legacy in [&b"caf\xe9"[..], b"\x93\x8c\x8b\x9e", b"\xff \xc2\x85 tenant_id: x", b"\xc2\x90\xff"] {
        let commented = [b"# ", legacy, b"\n", FILE.trim_end().as_bytes(), b" # ", legacy].concat();
        assert_eq!(load_bytes(&commented).config, Some(good(FILE)));
    }
    for line in [&b"tenant_id: caf\xe9"[..], b"tenant_id: 'a # \xe9'", b"\xa0tenant_id: a"] {
        let problems = load_bytes(&[FILE.as_bytes(), line].concat()).problems;
        assert!(
            matches!(&problems[..], [one] if one.line == Some(16) && one.message.contains("not UTF-8")),
            "{problems:?}"
        );
    }
}

#[test]
fn a_flood_of_problems_is_counted() {
    let text: String = (0..2000).map(|number| format!("stranger{number}: 1\n")).collect();
    let problems = loaded(&format!("{FILE}{text}")).problems;
    assert_eq!((problems.len(), &*problems[500].message), (501, "1500 more are not listed; mend those above first"));
}

#[test]
fn null_sections_and_end_markers_change_nothing() {
    assert_eq!(good(&format!("---\n{FILE}logging:\nrelay: ~\nadmin: null\n---\n")), good(FILE));
    assert_warning(&format!("{FILE}---\nrelay: {{}}"), "only the first YAML document");
    for empty in ["", "# nothing\n", "---\n"] {
        assert_error(empty, "no surface is enabled");
    }
}

#[test]
fn all_problems_come_together_in_the_order_of_the_file() {
    let text =
        FILE.replace("yes", "maybe").replace("1.10", "[1]").replace("http://app", "htp:/x").replace("'/v2", "'v2");
    let text =
        format!("{text}      header_mode: lenient\n    - just text\n    - {{name: café}}\ntenant_id: a\ntenant_id: b");
    let problems = loaded(&text).problems;
    let found: Vec<_> = problems.iter().map(|problem| (problem.line.unwrap(), problem.key.as_str())).collect();
    let expected = [
        (4, "gateway.insecure"),
        (7, "service.specifier"),
        (12, "terminator.backends[0].url"),
        (15, "terminator.backends[0].allow_paths[1]"),
        (16, "terminator.backends[0].header_mode"),
        (17, "terminator.backends[1]"),
        (18, "terminator.backends[2].name"),
        (18, "terminator.backends[2].url"),
        (20, "tenant_id"),
    ];
    assert_eq!(found, expected);
}

#[test]
fn broken_yaml_is_one_problem_with_its_line() {
    assert_error(&FILE.replace("  insecure", "\tinsecure"), "line 4: this is not valid YAML");
    assert_error(&FILE.replace("1.10", "!env NAME"), "line 7: ");
    assert_error(&FILE.replace("1.10", "{{ name }}"), "line 7: ");
    assert_error(&FILE.replace("  insecure", "\tinsecure"), "line 4 has a tab");
    assert_error(&FILE.replace("address: ", "address:\u{a0}"), "line 3 has the blank U+00A0");
    assert_error(&format!("```yaml\n{FILE}```"), "line 1 is a Markdown fence");
    assert_error("just text", "write a section");
}

#[test]
fn a_near_miss_is_an_error_and_a_stranger_is_a_warning() {
    for typo in ["allow_path", "allowed_paths", "allowPaths", "allow-paths", "alow_pahts", "paths"] {
        let expected = format!("line 13: terminator.backends[0].{typo}: unknown key; did you mean allow_paths?");
        assert_error(&FILE.replace("allow_paths", typo), &expected);
    }
    assert_error(&FILE.replace("url:", "uri:"), "did you mean url?");
    for stranger in ["description", "note", "port", "weight"] {
        assert_warning(&format!("{FILE}      {stranger}: x"), "unknown key, which is ignored");
    }
    assert_warning(&format!("{FILE}  require_grant: true"), "if it is meant for backends, indent it");
}

#[test]
fn no_problem_quotes_a_secret() {
    for text in [
        "gateway: {api_key:hunter2}".to_owned(),
        "gateway: {api_key=hunter2}".to_owned(),
        "gateway: {api_key: [hunter2], task_token: {a: hunter2}}".to_owned(),
        "gateway: api_key hunter2".to_owned(),
        "gateway: {api_key: *hunter2}".to_owned(),
        "gateway: {api_key: !hunter2 }".to_owned(),
        "gateway: {api_key: !!int hunter2}".to_owned(),
        "gateway: {apikey: hunter2, api_key: \"hunter2}".to_owned(),
        surface("embedded_gateway", "api_keys: [hunter2, {key: hunter2}, {hunter2}]"),
        with_backend("url: 'htp://user:hunter2@host'"),
        with_backend("url: 'http://user:hunter2/x@host'"),
        with_backend("url: 'http://host/?token=hunter2'"),
        with_backend("url: 'http://host/?token=a@hunter2'"),
    ] {
        let problems = loaded(&text).problems;
        assert!(!problems.is_empty() && !format!("{problems:?}").contains("hunter2"), "{text}\n{problems:?}");
    }
}

#[test]
fn logging_is_known_in_spite_of_errors() {
    let broken = loaded("logging: {level: WARNING, format: json}\nrelay: {enabled: true}");
    assert_eq!(
        (broken.logging(), broken.config),
        (Logging { level: tracing::Level::WARN, format: LogFormat::Json }, None)
    );
    let unparsable = parse("[", &env_of(&[("AETHER_LOG_LEVEL", "debug")]), Purpose::Run);
    assert_eq!(unparsable.logging().level, tracing::Level::DEBUG);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_value_under_any_key_loads_or_is_reported_at_a_line(
        line in 1..15usize,
        value in "[\\[\\]{}:,'\"&*!|#%@/\\\\ é0-9a-c.-]{0,10}",
    ) {
        let mut lines: Vec<_> = FILE.lines().map(str::to_owned).collect();
        let kept = lines[line].find(':').or(lines[line].find('-')).unwrap();
        lines[line] = format!("{} {value}", &lines[line][..=kept]);
        let Loaded { config, problems, .. } = loaded(&lines.join("\n"));
        prop_assert_eq!(config.is_none(), problems.iter().any(|problem| problem.severity == Severity::Error));
        prop_assert!(problems.iter().all(|problem| problem.line.is_some() || problem.key.is_empty()), "{problems:?}");
    }
}
