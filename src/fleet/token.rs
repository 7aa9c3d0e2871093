//! The one string that a new node is given.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use prost::Message;
use rcgen::{KeyPair, SigningKey};
use ring::signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey};

use super::protocol::{NEW_TOKEN, pb};
use super::time::{UnixMs, rfc3339};
use crate::identity::{random, sha256};
use crate::policy::{GatewayAddress, MOST_GATEWAY_ADDRESSES};

/// It is signed too, so that a token's signature can never pass for a certificate's.
const PREFIX: &str = "pst1_";
const OTHER_NAME: &str = "choose another with service.specifier or `join --specifier`";

/// A token that was signed by the CA which it names. It has no `Debug`, since its text is a secret.
pub struct Token {
    pub text: String,
    /// Names the token in the store and in logs, without giving it away.
    pub id: String,
    pub identity: String,
    pub addresses: Vec<GatewayAddress>,
    pub ca_key: Vec<u8>,
    pub expires: UnixMs,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("this is not an enrollment token, which starts with {PREFIX}; {NEW_TOKEN}")]
    NotAToken,
    #[error("the enrollment token is damaged or foreign: its signature does not hold; copy it again, whole")]
    Damaged,
    #[error("the enrollment token is foreign: the gateway that answered did not issue it; {NEW_TOKEN}")]
    Foreign,
    #[error("the enrollment token was already used at {}; {NEW_TOKEN}", rfc3339(*.0))]
    Used(UnixMs),
    #[error("the enrollment token is already used up: the last of its uses was taken at {}; {NEW_TOKEN}", rfc3339(*.0))]
    UsedUp(UnixMs),
    #[error("the enrollment token expired at {}; {NEW_TOKEN}", rfc3339(*.0))]
    Expired(UnixMs),
    #[error("the enrollment token was withdrawn when its nodes were revoked; {NEW_TOKEN}")]
    Withdrawn,
    #[error("{0} is taken, and a group's token takes over no name; {OTHER_NAME}, or get a token for that identity")]
    NameTaken(String),
    #[error(
        "{0:?} cannot be the last part of an identity in a group: use up to 128 ASCII letters, digits and . _ -, with a \
         letter or a digit first; {OTHER_NAME}"
    )]
    BadName(String),
    #[error(
        "the enrollment token is for a group, and this node has chosen no name; upgrade it, or get a token for it alone"
    )]
    NoName,
}

impl Token {
    pub fn sign(ca: &KeyPair, identity: &str, addresses: &[GatewayAddress], expires: UnixMs) -> Result<Self, String> {
        let plain = addresses.iter().find_map(GatewayAddress::as_plain);
        let is_only_one = addresses.len() == 1 && plain.is_some();
        let claims = pb::TokenClaims {
            secret: random::<16>().to_vec().into(),
            identity: identity.to_owned(),
            address: plain.map(ToString::to_string).unwrap_or_default(),
            addresses: if is_only_one { Vec::new() } else { addresses.iter().map(GatewayAddress::in_full).collect() },
            ca_key: ca.public_key_raw().to_vec().into(),
            expires_unix_ms: expires,
        };
        let claims = claims.encode_to_vec();
        let signature = ca.sign(&signed_part(&claims)).map_err(|error| format!("cannot sign a token: {error}"))?;
        let signed = pb::SignedToken { claims: claims.into(), signature: signature.into() };
        let text = format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(signed.encode_to_vec()));
        Self::parse(&text).map_err(|flaw| flaw.to_string())
    }

    /// White space is ignored, since a terminal or a mail program may have wrapped the line.
    pub fn parse(text: &str) -> Result<Self, Flaw> {
        let text: String = text.split_whitespace().collect();
        let mut claims = verified_claims(text.strip_prefix(PREFIX).ok_or(Flaw::NotAToken)?).ok_or(Flaw::Damaged)?;
        // The id leaves the list out, so that it is the one which version 0.1.0 has stored for this token.
        let mut addresses = std::mem::take(&mut claims.addresses);
        if addresses.is_empty() {
            addresses.push(claims.address.clone());
        }
        let addresses =
            addresses.iter().take(MOST_GATEWAY_ADDRESSES).map(|text| text.parse().map_err(|_| Flaw::Damaged));
        Ok(Self {
            id: sha256(&claims.encode_to_vec())[..16].iter().map(|byte| format!("{byte:02x}")).collect(),
            addresses: addresses.collect::<Result<_, _>>()?,
            identity: claims.identity,
            ca_key: claims.ca_key.into(),
            expires: claims.expires_unix_ms,
            text,
        })
    }
}

fn signed_part(claims: &[u8]) -> Vec<u8> {
    [PREFIX.as_bytes(), claims].concat()
}

fn verified_claims(encoded: &str) -> Option<pb::TokenClaims> {
    let signed = pb::SignedToken::decode(&*BASE64_URL_SAFE_NO_PAD.decode(encoded).ok()?).ok()?;
    let claims = pb::TokenClaims::decode(signed.claims.clone()).ok()?;
    let ca = UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, &claims.ca_key);
    ca.verify(&signed_part(&signed.claims), &signed.signature).ok()?;
    Some(claims)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn token() -> Token {
        Token::sign(
            &KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap(),
            "sv::db::1",
            &["[::1]:443".parse().unwrap()],
            7,
        )
        .unwrap()
    }

    #[test]
    fn a_wrapped_token_says_the_same() {
        let token = token();
        let read = Token::parse(&format!(" {}\r\n{}\n", &token.text[..80], &token.text[80..])).unwrap();
        assert_eq!((&*read.identity, &*read.addresses[0].to_string(), read.expires), ("sv::db::1", "[::1]:443", 7));
        assert_eq!(read.id, token.id);
    }

    #[test]
    fn version_0_1_0_finds_the_first_grpc_address_of_a_list_and_the_same_id() {
        let ca = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let addresses = ["quic://gw", "gw:1", "gw:2"].map(|text| text.parse().unwrap());
        let token = Token::sign(&ca, "sv::db::1", &addresses, 7).unwrap();
        assert_eq!(token.addresses, addresses);
        let as_it_reads =
            pb::TokenClaims { addresses: Vec::new(), ..verified_claims(&token.text[PREFIX.len()..]).unwrap() };
        assert_eq!(as_it_reads.address, "gw:1");
        assert!(token.id.starts_with(&format!("{:02x}", sha256(&as_it_reads.encode_to_vec())[0])));
    }

    #[test]
    fn every_cut_and_every_changed_character_is_noticed() {
        let text = token().text;
        for at in 0..text.len() {
            let flaw = Some(if at < PREFIX.len() { Flaw::NotAToken } else { Flaw::Damaged });
            let other = if &text[at..=at] == "A" { "B" } else { "A" };
            assert_eq!(Token::parse(&text[..at]).err(), flaw, "cut at {at}");
            assert_eq!(Token::parse(&[&text[..at], other, &text[at + 1..]].concat()).err(), flaw, "changed at {at}");
        }
    }
}
