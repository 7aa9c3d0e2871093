use proptest::prelude::*;

use crate::failure::FailureKind;
use crate::policy::{CleanPath, PathRules};

fn admits(pattern: &str, target: &str) -> bool {
    CleanPath::parse(target).is_ok_and(|path| PathRules::new(&[pattern]).unwrap().admits(&path))
}

#[test]
fn ordinary_paths_pass_unchanged_and_uncopied() {
    let paths = r"/ /a..b /..a /a. /... /.well-known/x /a;v=1 /a%2Fb /100%25 /a//b /a%20b /caf%C3%A9 /caf%E9 /a\b
        /v1/a%2Fb/?q=%2F /a?next=../../b /a?x=%zz&y=%00 /a? /@scope%2fname /a:b/{c}/[d]|e /%252F /a%EF%BC%8Eb";
    for target in paths.split_whitespace() {
        let path = CleanPath::parse(target).unwrap();
        assert!(std::ptr::eq(path.target(), target), "{target}");
        assert!(admits("/v1/*", &format!("/v1{target}")), "{target}");
    }
}

#[test]
fn what_a_request_line_cannot_carry_is_encoded() {
    for (given, target, path) in [
        ("", "/", "/"),
        ("?a", "/?a", "/"),
        ("/a b/é?c d=é", "/a%20b/%C3%A9?c%20d=%C3%A9", "/a%20b/%C3%A9"),
        ("/\"<`%2f?\"<`", "/\"%3C%60%2f?%22%3C`", "/\"%3C%60%2f"),
    ] {
        let clean = CleanPath::parse(given).unwrap();
        assert_eq!((clean.target(), clean.path()), (target, path));
    }
}

#[test]
fn malformed_and_climbing_paths_are_refused_without_quoting_the_query() {
    let malformed =
        ["a", "*", "@h/", "http://h/", "/a#b", "/a\r\nb", "/a\0", "/100%", "/%zz", "/%u002e", &"/é".repeat(10_000)];
    let climbing = r"/.. /./a /a/../b /%2e%2E/ /.%2e /..%2Fa /a%2F..%2Fb /..;/a /..;x=1 /.;/ /..%3B/ /a\..\b /..%5Ca
        /%252e%252e/ /%25%32%65./ /%2525252e./ /..%20/ /%20../ /..%20./ /..%00 /a%00 /.%09./ /a%0d%0a /..%3F /..%23
        /%c0%ae%c0%ae/ /..%c0%af /..%c1%1c /%e0%80%ae /%25c0%25ae /%25u002e /．．/ /..%EF%BC%8Fa /‥";
    let cases = malformed.into_iter().map(|path| (path, FailureKind::DecodeFailed));
    for (path, kind) in cases.chain(climbing.split_whitespace().map(|path| (path, FailureKind::AclDenied))) {
        let failure = CleanPath::parse(&format!("{path}?key=hunter2")).unwrap_err();
        assert_eq!(failure.kind, kind, "{path}");
        assert!(!failure.reason.contains("hunter2") && !failure.reason.contains(char::is_control));
    }
}

#[test]
fn patterns() {
    for (pattern, admitted, refused) in [
        ("*", "/ /a/b //", ""),
        ("/", "/ /?a", "/a //"),
        ("/v1/*", "/v1 /v1/ /v1?x /v1/a/b", "/v10 /V1/a /%761/a //v1/a /v1%2Fa /v1;x/a /x?/v1/a"),
        ("/healthz", "/healthz /healthz?x=1", "/healthz/ /healthz;x"),
        ("/v1/**", "/v1/a /v1/", "/v1/a/b /v1/a%2Fb"),
        ("/v*/items/*", "/v2/items/a /v2/items/what%3F", "/v2/items/a/b"),
        (
            "/u/*/info",
            "/u/a/info /u/a%20b/info /u/a;v=1/info /u/100%25/info /u/é/info /u/a./info /u/%E9/info",
            r"/u/a/b/info /u//info /u/;x/info /u/%20/info /u/a%2Fb/info /u/a%252Fb/info /u/a\b/info /u/a%3F/info /u/a?/info",
        ),
        ("/f/*.txt", "/f/a.txt /f/a%20b.txt", "/f/key;.txt /f/key%3B.txt /f/key%23.txt"),
        ("/[^a]*", "/b", "/admin /%61dmin /%2561dmin"),
        ("/[^/]*/x", "/a/x", "/a/b/x"),
        ("/{a,b}/*", "/{a,b}/x", "/a/x"),
        ("/café/*", "/café/x /caf%C3%A9/x /caf%c3%a9/x", "/cafe/x"),
        ("/é*", "/éa /%c3%a9a", "/ea"),
        ("/p/team%2F*/x", "/p/team%2Fa/x /p/team%2fa/x", "/p/team/a/x /p/team%2Fa%2Fb/x /p/team%2F/x"),
        ("/item;v=*", "/item;v=2", "/item"),
    ] {
        for target in admitted.split_whitespace() {
            assert!(admits(pattern, target), "{pattern} should admit {target}");
        }
        for target in refused.split_whitespace() {
            assert!(!admits(pattern, target), "{pattern} should refuse {target}");
        }
    }
    assert!(["", "v1/*", "/a["].iter().all(|pattern| PathRules::new(&[pattern]).is_err()));
}

/// The things that servers do to a path. A model server is any sequence of them.
const STEPS: &[fn(&str) -> String] = &[
    decode,
    |path| path.replace('\\', "/"),
    |path| each_segment(path, |segment| segment.split(';').next().unwrap()),
    |path| each_segment(path, as_windows_file_name),
    |path| path.split(['\0', '?', '#']).next().unwrap().to_owned(),
    |path| path.replace(['\t', '\r', '\n'], ""),
    |path| path.replace("\u{c0}\u{ae}", ".").replace("\u{c0}\u{af}", "/").replace("%u002e", "."),
    |path| path.replace("///", "/").replace("//", "/"),
    remove_dot_segments,
];

/// Each byte becomes one character.
fn decode(path: &str) -> String {
    let mut pieces = path.split('%');
    let first = pieces.next().unwrap().to_owned();
    pieces.fold(first, |done, piece| match piece.get(..2).and_then(|hex| u8::from_str_radix(hex, 16).ok()) {
        Some(byte) => format!("{done}{}{}", char::from(byte), &piece[2..]),
        None => format!("{done}%{piece}"),
    })
}

fn each_segment(path: &str, change: fn(&str) -> &str) -> String {
    path.split('/').map(change).collect::<Vec<_>>().join("/")
}

/// The file system comes last, so this never happens to a name that is still to be decoded.
fn as_windows_file_name(segment: &str) -> &str {
    match segment.trim() {
        ".." => "..",
        _ if segment.contains('%') => segment,
        _ => segment.trim_end_matches(['.', ' ']),
    }
}

fn remove_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            name => kept.push(name),
        }
    }
    format!("/{}", kept.join("/"))
}

/// Every path that any model server could arrive at.
fn resolutions(path: &str) -> Vec<String> {
    let (mut found, mut next) = (vec![path.to_owned()], 0);
    while let Some(path) = found.get(next).cloned() {
        for changed in STEPS.iter().map(|step| step(&path)) {
            if !found.contains(&changed) {
                found.push(changed);
            }
        }
        next += 1;
    }
    found
}

fn one_segment(text: Option<&str>) -> Option<&str> {
    text.filter(|text| !text.contains('/'))
}

/// A pattern, a template for paths that aim at it, and what it means for a resolved path.
type Case = (&'static str, &'static str, fn(&str) -> bool);

const CASES: &[Case] = &[
    ("/open/*", "/open/_", |path| path == "/open" || path.starts_with("/open/")),
    ("/u/*/info", "/u/_/info", |path| {
        one_segment(path.strip_prefix("/u/").and_then(|rest| rest.strip_suffix("/info"))).is_some()
    }),
    ("/f/*.txt", "/f/_.txt", |path| one_segment(path.strip_prefix("/f/")).is_some_and(|name| name.ends_with(".txt"))),
    ("/d/[^a]*", "/d/_", |path| {
        one_segment(path.strip_prefix("/d/")).is_some_and(|name| !name.is_empty() && !name.starts_with('a'))
    }),
];

const PIECES: &str =
    r"a b b . . .. / / ; \ % %2e %2E %2f %5c %25 %252e %252f %3b %3f %23 %20 %00 %09 %61 2e %c0%ae %c0%af %25u002e";

fn spelling() -> impl Strategy<Value = String> {
    let piece = prop::sample::select(PIECES.split(' ').collect::<Vec<_>>());
    prop::collection::vec(piece, 0..6).prop_map(|pieces| pieces.concat())
}

#[test]
fn the_model_servers_do_find_the_known_escapes() {
    for path in ["/open/..;/x", "/open/%252e%252e%5cx", "/open/%c0%ae./x", "/open/.%09./x", "/open/..%20/x"] {
        assert!(resolutions(path).contains(&"/x".to_owned()), "{path}");
    }
}

proptest! {
    #![proptest_config(super::seeded(10_000))]

    #[test]
    fn no_model_server_resolves_an_admitted_path_outside_its_rule(spelling in spelling()) {
        static RULES: std::sync::LazyLock<Vec<PathRules>> =
            std::sync::LazyLock::new(|| CASES.iter().map(|(pattern, ..)| PathRules::new(&[pattern]).unwrap()).collect());
        for ((pattern, template, inside), rules) in CASES.iter().zip(&*RULES) {
            let target = template.replace('_', &spelling);
            if let Some(path) = CleanPath::parse(&target).ok().filter(|path| rules.admits(path)) {
                for resolved in resolutions(path.path()) {
                    prop_assert!(inside(&resolved), "{pattern} admits {target}, which can be read as {resolved}");
                }
            }
        }
    }
}

proptest! {
    #![proptest_config(super::seeded(1000))]

    #[test]
    fn whatever_is_accepted_can_be_sent_and_is_stable(given in "/([ -~]|\\PC){0,12}") {
        if let Ok(path) = CleanPath::parse(&given) {
            let sent: http::uri::PathAndQuery = path.target().parse().unwrap();
            prop_assert_eq!((sent.as_str(), sent.path()), (path.target(), path.path()));
            prop_assert_eq!(&CleanPath::parse(path.target()).unwrap(), &path);
        }
    }

    #[test]
    fn ordinary_names_pass_a_wildcard(name in "[a-z0-9_~@:+=,-]([a-z0-9._~@:+=,;-]|%20|%40|%C3%A9){0,12}") {
        let target = format!("/u/{name}/info?next=../x");
        prop_assert!(admits("/u/*/info", &target) && admits("/u/*", &target));
    }
}
