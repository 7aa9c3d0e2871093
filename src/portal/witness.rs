//! What must hold of all that the portal parses, whatever the bytes. The fuzzer and a seeded test both call these.

use std::net::Ipv4Addr;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use tokio_tungstenite::tungstenite::Message;

use super::oidc::{Endpoints, Keys, user_in};
use super::page::Text;
use super::seal::{Purpose, Seal};
use super::terminal::{Screen, ToPage, take_message};
use super::{cookies, fetch, forwarded, proof};
use crate::config::Oidc;
use crate::policy::headers::end_to_end;
use crate::policy::{HttpUrl, Origin, User};

const ISSUER: &str = "https://login.example";
const KEY_SET: &str =
    r#"{"keys": [{"kty": "OKP", "crv": "Ed25519", "x": "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}]}"#;

pub fn oidc() -> Oidc {
    Oidc {
        issuer: ISSUER.into(),
        discovery: HttpUrl::parse_confidential(ISSUER).unwrap(),
        client_id: "portal".into(),
        client_secret: None,
        audience: "portal".into(),
        user_claim: "email".into(),
        groups_claim: "groups".into(),
        scopes: None,
        proxy: Default::default(),
    }
}

/// The input is a client's headers, one a line. A backend gets the portal's word once, and none of its cookies.
/// No text opens a seal, becomes markup, or is an origin in two spellings.
pub fn request(input: &[u8]) {
    let field = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
        Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(&value[1..]).ok()?))
    };
    let mut headers: HeaderMap = input.split(|&byte| byte == b'\n').filter_map(field).take(64).collect();
    let text = String::from_utf8_lossy(input);
    let _ = proof::proxy_token(&headers);
    let _ = fetch::field(input, "state");
    if proof::comes_from(&headers, &Origin::of_host("wiki.example").unwrap()) {
        assert_eq!(headers.get_all(header::ORIGIN).iter().count(), 1);
    }

    let user = User { name: "ann".into(), groups: vec![format!("x{text}"), "dba".into()] };
    forwarded::write(&mut headers, &user, Ipv4Addr::LOCALHOST.into(), HeaderValue::from_static("wiki.example"));
    let passed: HeaderMap = end_to_end(&headers).map(|(name, value)| (name.clone(), value.clone())).collect();
    assert_eq!(passed.iter().filter(|(name, _)| forwarded::is_a_proxys_word(name.as_str())).count(), 5);
    assert_eq!(passed["x-forwarded-user"], "ann");
    assert_eq!(passed["x-forwarded-groups"].to_str().unwrap().split(',').count(), 2);
    assert_eq!(cookies::named(&passed, "__Host-portal").count(), 0);

    assert_eq!(Seal::new().open::<u64>(Purpose::Token, input), None);
    assert!(!Text(&text).to_string().contains(['<', '>', '"', '\'']));
    if let Ok(origin) = Origin::of_host(&text) {
        assert_eq!(Origin::parse(&origin.to_string()), Ok(origin));
    }
}

/// The input is each of a provider's documents, and a token. None leads to a plain URL, to a user whom a header
/// would change, or to a token that holds without the key.
pub fn provider(input: &[u8]) {
    let oidc = oidc();
    if let Ok(Endpoints { keys, login }) = Endpoints::parse(input, &oidc) {
        assert!(keys.tls);
        if let Some(login) = login {
            assert!(login.token.tls && login.user_info.is_none_or(|url| url.tls));
            assert!(HeaderValue::from_str(&login.authorization).is_ok());
        }
    }
    if let Ok(Ok(user)) = serde_json::from_slice(input).map(|claims| user_in(&claims, &oidc)) {
        assert_eq!(
            HeaderValue::from_bytes(user.name.as_bytes()).unwrap().as_bytes().trim_ascii(),
            user.name.as_bytes()
        );
    }
    let claims = format!(r#"{{"iss": "{ISSUER}", "aud": "portal", "exp": 99999999999}}"#);
    let token =
        |header: &[u8]| [header, claims.as_bytes(), &[7; 64]].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part)).join(".");
    let known = Keys::parse(KEY_SET.as_bytes()).unwrap();
    assert!(known.verify(&token(input), ISSUER, "portal").is_err());
    assert!(known.verify(&String::from_utf8_lossy(input), ISSUER, "portal").is_err());
    if let Ok(keys) = Keys::parse(input) {
        for algorithm in ["RS256", "PS256", "ES256", "HS256", "none"] {
            assert!(keys.verify(&token(format!(r#"{{"alg": "{algorithm}"}}"#).as_bytes()), ISSUER, "portal").is_err());
        }
    }
}

/// The input is a script for a shell and its pages. A page gets each byte at its place, and none is skipped.
pub fn terminal(input: &[u8]) {
    let byte_at = |place: u64| (place % 251) as u8;
    let mut screen = Screen::default();
    let mut received = 0;
    let _ = take_message(&mut screen, &Message::text(String::from_utf8_lossy(input).into_owned()));
    for step in input.chunks_exact(2).take(256) {
        let amount = usize::from(step[1]) << 8;
        let (_, written) = screen.totals();
        let news = match step[0] % 6 {
            0 => {
                screen.write(&(written..).take(amount).map(byte_at).collect::<Vec<_>>());
                None
            }
            1 => Some(screen.attach(4 * amount as u64)),
            2 => {
                take_message(&mut screen, &Message::text(format!(r#"{{"drawn": {}}}"#, received + amount as u64)))
                    .unwrap();
                None
            }
            3 => {
                let _ = take_message(&mut screen, &Message::binary(vec![0; amount]));
                None
            }
            4 => {
                assert!(screen.take_input().data.len() <= crate::orders::MAX_INPUT);
                None
            }
            _ => screen.next_news(),
        };
        match news {
            Some(ToPage::Start(first, _)) => received = first,
            Some(ToPage::Output(data)) => {
                assert!(!data.is_empty() && data.iter().zip(received..).all(|(&byte, place)| byte == byte_at(place)));
                received += data.len() as u64;
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    const LINES: &str = "((connection|cookie|origin|X_Forwarded-User|proxy-authorization):\
                         (x-forwarded-for|__Host-portal-session=a|Basic YTpi|null|[;, a=<\"]){0,5}\n){0,6}";

    proptest! {
        #![proptest_config(crate::flow::seeded(100))]

        #[test]
        fn no_headers_pass_for_the_portals_word(lines in LINES) {
            super::request(lines.as_bytes());
        }

        #[test]
        fn no_document_or_token_holds_without_the_key(json in r#"\{"(alg|email|keys)": ("(EdDSA|none| a)"|\[\{\}, 1\])\}"#) {
            super::provider(json.as_bytes());
        }

        #[test]
        fn a_page_gets_each_byte_at_its_place(script in prop::collection::vec(any::<u8>(), 0..80)) {
            super::terminal(&script);
        }
    }
}
