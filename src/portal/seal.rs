//! What the portal gives out to get back later. Nobody else can read it, change it, or use it for another purpose.
//!
//! A login that has only begun is kept this way, so strangers cost no memory and cannot push out anyone's login.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::identity::random;

#[derive(Debug, Clone, Copy)]
pub enum Purpose<'a> {
    /// Where a login is to lead back to.
    WayBack,
    /// The `state` that the provider returns.
    State,
    /// For the host of this name, as is a cookie.
    HandOff(&'a str),
    Cookie(&'a str),
    /// What the command line trades for its token.
    Code,
    Token,
}

impl Purpose<'_> {
    fn label(self) -> Aad<String> {
        Aad::from(match self {
            Self::WayBack => "way back".to_owned(),
            Self::State => "state".to_owned(),
            Self::HandOff(host) => format!("hand-off to {host}"),
            Self::Cookie(host) => format!("cookie of {host}"),
            Self::Code => "code".to_owned(),
            Self::Token => "token".to_owned(),
        })
    }
}

/// Its key lasts as long as the process, as the sessions do.
pub struct Seal(LessSafeKey);

impl Seal {
    pub fn new() -> Self {
        let key = UnboundKey::new(&CHACHA20_POLY1305, &random::<32>()).expect("the cipher takes a key of 32 bytes");
        Self(LessSafeKey::new(key))
    }

    /// Text that needs no escapes in a URL or a cookie.
    pub fn close(&self, purpose: Purpose, content: &impl Serialize) -> String {
        let nonce = random::<NONCE_LEN>();
        let mut sealed = serde_json::to_vec(content).expect("what is sealed is only text and numbers");
        self.0
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), purpose.label(), &mut sealed)
            .expect("what is sealed is far below the cipher's limit");
        sealed.extend(nonce);
        BASE64_URL_SAFE_NO_PAD.encode(sealed)
    }

    pub fn open<T: DeserializeOwned>(&self, purpose: Purpose, text: impl AsRef<[u8]>) -> Option<T> {
        let mut bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (sealed, nonce) = bytes.split_last_chunk_mut()?;
        let content = self.0.open_in_place(Nonce::assume_unique_for_key(*nonce), purpose.label(), sealed).ok()?;
        serde_json::from_slice(content).ok()
    }
}

/// Text of `N` bytes that nobody can guess.
pub fn secret<const N: usize>() -> String {
    BASE64_URL_SAFE_NO_PAD.encode(random::<N>())
}

/// The challenge for a PKCE verifier (RFC 7636, section 4.2).
pub fn challenge(verifier: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(crate::identity::sha256(verifier.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_opens_only_unchanged_for_its_own_purpose_and_host_and_in_its_own_process() {
        let seal = Seal::new();
        let text = seal.close(Purpose::Cookie("a.example"), &7);
        assert_eq!(seal.open(Purpose::Cookie("a.example"), &text), Some(7));
        for purpose in [Purpose::Cookie("b.example"), Purpose::HandOff("a.example"), Purpose::Token] {
            assert_eq!(seal.open::<u64>(purpose, &text), None, "{purpose:?}");
        }
        assert_eq!(Seal::new().open::<u64>(Purpose::Cookie("a.example"), &text), None);
        for place in 0..text.len() {
            let mut changed = text.clone().into_bytes();
            changed[place] = if changed[place] == b'A' { b'B' } else { b'A' };
            assert_eq!(seal.open::<u64>(Purpose::Cookie("a.example"), &changed), None);
        }
    }

    #[test]
    fn the_challenge_is_that_of_rfc_7636() {
        assert_eq!(
            challenge("dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"),
            "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"
        );
    }
}
