use proptest::prelude::*;

use crate::policy::glob::Glob;

/// A pattern's parts, with a meaning that owes nothing to `globset`.
#[derive(Debug, Clone)]
enum Part {
    Star,
    One,
    Char(char),
    Class(bool, Vec<char>),
}

const ALPHABET: &[char] = &['a', 'b', '/', '{', '}', ',', '!', '^', '-', ']', '[', '\\', '*', '.'];

fn written(part: &Part) -> String {
    let quoted = |c: &char, special: &str| if special.contains(*c) { format!("\\{c}") } else { c.to_string() };
    match part {
        Part::Star => "*".into(),
        Part::One => "?".into(),
        Part::Char(c) => quoted(c, r"*[\"),
        Part::Class(negated, members) => {
            let members: String = members.iter().map(|c| quoted(c, r"^-]\")).collect();
            format!("[{}{members}]", if *negated { "^" } else { "" })
        }
    }
}

fn model(parts: &[Part], text: &[char]) -> bool {
    match (parts, text) {
        ([], _) => text.is_empty(),
        ([Part::Star, rest @ ..], _) => {
            model(rest, text) || (text.first().is_some_and(|c| *c != '/') && model(parts, &text[1..]))
        }
        (_, []) => false,
        ([Part::One, rest @ ..], [c, tail @ ..]) => *c != '/' && model(rest, tail),
        ([Part::Char(wanted), rest @ ..], [c, tail @ ..]) => c == wanted && model(rest, tail),
        ([Part::Class(negated, members), rest @ ..], [c, tail @ ..]) => {
            (if *negated { *c != '/' && !members.contains(c) } else { members.contains(c) }) && model(rest, tail)
        }
    }
}

fn part() -> impl Strategy<Value = Part> {
    let letter = || prop::sample::select(ALPHABET);
    let class = (any::<bool>(), prop::collection::vec(letter(), 1..4));
    prop_oneof![
        Just(Part::Star),
        Just(Part::One),
        letter().prop_map(Part::Char),
        class.prop_map(|(negated, members)| Part::Class(negated, members)),
    ]
}

proptest! {
    #![proptest_config(super::seeded(300))]

    #[test]
    fn a_glob_agrees_with_the_model_on_every_short_text(parts in prop::collection::vec(part(), 0..4)) {
        let pattern: String = parts.iter().map(written).collect();
        let glob = Glob::new(&pattern).unwrap();
        let mut texts = vec![Vec::new()];
        while let Some(text) = texts.pop() {
            let given: String = text.iter().collect();
            prop_assert_eq!(glob.matches(&given), given == pattern || model(&parts, &text), "{} on {}", pattern, given);
            texts.extend(ALPHABET.iter().filter(|_| text.len() < 3).map(|c| [&text[..], &[*c]].concat()));
        }
    }
}

#[test]
fn ranges_match_and_malformed_globs_are_refused() {
    let glob = Glob::new("v[0-9a-c][^x-z]").unwrap();
    assert!(glob.matches("v5w") && glob.matches("vca") && !glob.matches("vdw") && !glob.matches("v5y"));
    for pattern in ["[", "[a", "[]", "[^]", "[a-]", "[-a]", "[z-a]", "a\\", "[é]", &"?".repeat(2000)] {
        assert!(Glob::new(pattern).is_err(), "{pattern}");
    }
    assert!(Glob::new(&"[ -~]".repeat(200)).unwrap().matches("x".repeat(200)));
}
