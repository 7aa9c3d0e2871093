//! A provider's keys, and the tokens that they have signed.
//!
//! Each key has one algorithm, and a token's header can neither choose another nor bring a key (RFC 8725, section 3).

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, KeyAlgorithm, KeyOperations, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, Header, Validation};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::claims::Claims;
use super::crypto;

/// How far the provider's clock may be from ours, in seconds.
pub const ALLOWANCE: u64 = 60;
const ALGORITHMS: [Algorithm; 4] = [Algorithm::RS256, Algorithm::PS256, Algorithm::ES256, Algorithm::EdDSA];
/// A token that names no key is tried with so many at most.
const MOST_TRIED: usize = 8;
/// It marks a logout token, whatever its `typ` (OpenID Connect Back-Channel Logout, section 2.4).
const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

pub struct Keys(Vec<Key>);

struct Key {
    id: Option<String>,
    algorithm: Algorithm,
    material: DecodingKey,
}

/// Why a token does not hold.
#[derive(Debug, PartialEq)]
pub enum Flaw {
    /// Newer keys may help.
    UnknownKey,
    Other(String),
}

impl From<&str> for Flaw {
    fn from(reason: &str) -> Self {
        Self::Other(reason.to_owned())
    }
}

impl Flaw {
    pub fn reason(&self) -> &str {
        match self {
            Self::UnknownKey => "the token is not signed with a key that the provider lists",
            Self::Other(reason) => reason,
        }
    }
}

impl Keys {
    /// Keys of other kinds and for other uses are passed over (RFC 7517, section 5).
    pub fn parse(json: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Set<'j> {
            #[serde(borrow)]
            keys: Vec<&'j RawValue>,
        }
        crypto::install();
        let set: Set = serde_json::from_slice(json).map_err(|error| format!("it is no JSON key set: {error}"))?;
        Ok(Self(set.keys.iter().filter_map(|key| Key::new(&serde_json::from_str(key.get()).ok()?)).collect()))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The claims of a token whose signature, issuer, audience and times all hold.
    pub fn verify(&self, token: &str, issuer: &str, audience: &str) -> Result<Claims, Flaw> {
        let header = read_header(token)?;
        let is_named = |key: &&Key| key.id.is_some() && key.id == header.kid;
        let may_be_meant = |key: &&Key| is_named(key) || key.id.is_none() || header.kid.is_none();
        let mut validation = Validation::new(header.alg);
        validation.leeway = ALLOWANCE;
        validation.validate_nbf = true;
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        validation.set_issuer(&[issuer]);
        validation.set_audience(&[audience]);
        for key in self.0.iter().filter(may_be_meant).filter(|key| key.algorithm == header.alg).take(MOST_TRIED) {
            match jsonwebtoken::decode::<Claims>(token, &key.material, &validation) {
                Ok(data) if data.claims.get("events").is_some_and(|events| events.get(LOGOUT_EVENT).is_some()) => {
                    return Err("the token is the notice of a logout".into());
                }
                // The crate would take a list of issuers.
                Ok(data) if data.claims["iss"].is_string() => return Ok(data.claims),
                Ok(_) => return Err("the token's iss is not text".into()),
                Err(error) if *error.kind() == ErrorKind::InvalidSignature => {}
                Err(error) => return Err(Flaw::Other(describe(error.kind(), token, issuer, audience))),
            }
        }
        match self.0.iter().find(is_named) {
            Some(key) if key.algorithm != header.alg => Err("the token's algorithm is not that of its key".into()),
            Some(_) => Err("the token's signature does not hold".into()),
            None => Err(Flaw::UnknownKey),
        }
    }
}

impl Key {
    fn new(jwk: &Jwk) -> Option<Self> {
        let common = &jwk.common;
        let verifies = common.public_key_use.as_ref().is_none_or(|purpose| *purpose == PublicKeyUse::Signature)
            && common.key_operations.as_ref().is_none_or(|operations| operations.contains(&KeyOperations::Verify));
        let algorithm = match (&jwk.algorithm, common.key_algorithm) {
            (AlgorithmParameters::RSA(_), None | Some(KeyAlgorithm::RS256)) => Algorithm::RS256,
            (AlgorithmParameters::RSA(_), Some(KeyAlgorithm::PS256)) => Algorithm::PS256,
            (AlgorithmParameters::EllipticCurve(key), None | Some(KeyAlgorithm::ES256))
                if key.curve == EllipticCurve::P256 =>
            {
                Algorithm::ES256
            }
            (AlgorithmParameters::OctetKeyPair(key), None | Some(KeyAlgorithm::EdDSA))
                if key.curve == EllipticCurve::Ed25519 =>
            {
                Algorithm::EdDSA
            }
            _ => return None,
        };
        let material = DecodingKey::from_jwk(jwk).ok().filter(|_| verifies)?;
        Some(Self { id: common.key_id.clone(), algorithm, material })
    }
}

fn read_header(token: &str) -> Result<Header, Flaw> {
    let header = jsonwebtoken::decode_header(token).ok().filter(|header| ALGORITHMS.contains(&header.alg));
    let header = header.ok_or("the token is not a JWT that is signed with RS256, PS256, ES256 or EdDSA")?;
    // A provider signs other things with the same keys, such as `logout+jwt`.
    let kind = header.typ.as_deref().unwrap_or_default().to_ascii_lowercase();
    if kind.trim_start_matches("application/").strip_suffix("+jwt").is_some_and(|kind| kind != "at") {
        return Err("the token's typ is neither that of an ID token nor that of an access token".into());
    }
    Ok(header)
}

/// It quotes only an issuer or an audience, which are judged after the signature has held.
fn describe(error: &ErrorKind, token: &str, issuer: &str, audience: &str) -> String {
    let claim = |name: &str| {
        let claims = jsonwebtoken::dangerous::insecure_decode_claims::<Value>(token).unwrap_or_default();
        format!("{:.200}", claims[name].to_string())
    };
    match error {
        ErrorKind::ExpiredSignature => "the token has expired".into(),
        ErrorKind::ImmatureSignature => "the token is not valid yet (nbf)".into(),
        ErrorKind::InvalidIssuer => format!("the token is from {}, not {issuer:?} (portal.oidc.issuer)", claim("iss")),
        ErrorKind::InvalidAudience => format!(
            "the token is for {}, not {audience:?} (portal.oidc.audience, or client_id for a login)",
            claim("aud")
        ),
        ErrorKind::MissingRequiredClaim(name) | ErrorKind::InvalidClaimFormat(name) => {
            format!("the token has no valid claim {name}")
        }
        _ => "the token is malformed".into(),
    }
}
