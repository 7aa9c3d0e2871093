//! All that an enrolled node has, and its form in `node.pem`.

use rcgen::KeyPair;

use crate::fleet::time::UnixMs;
use crate::identity::{Facts, KeyedChain, random};
use crate::policy::GatewayAddress;
use crate::wire::unix_ms;

/// Format 1 has one gRPC address after `gateway:`. Format 2 has any addresses there, divided by spaces.
pub const FORMAT: i64 = 2;

/// What precedes the seed in PKCS#8 version 1 (RFC 8410). ring writes version 2, which not every tool reads.
const ED25519_PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub fn new_key() -> Result<KeyPair, String> {
    KeyPair::try_from([ED25519_PKCS8, &random::<32>()].concat()).map_err(|error| format!("cannot make a key: {error}"))
}

/// Where a node's identity came from.
#[derive(Clone)]
pub struct Origin {
    pub gateway: Vec<GatewayAddress>,
    pub token_id: String,
}

pub struct Credentials {
    pub origin: Origin,
    pub identity: String,
    pub key: KeyPair,
    pub own: KeyedChain,
    pub ca_key: Vec<u8>,
    /// PEM readers skip the lines before the first block.
    pub text: String,
}

impl Credentials {
    /// `certificates` are the node's and the CA's, as PEM.
    pub fn new(origin: &Origin, key: &KeyPair, certificates: &str) -> Result<Self, String> {
        let Origin { gateway, token_id } = origin;
        let key = key.serialize_pem();
        // As long as the older format will do, an older version can still be run on this file.
        let format = if matches!(&gateway[..], [only] if only.as_plain().is_some()) { 1 } else { FORMAT };
        let gateway = gateway.iter().map(GatewayAddress::in_full).collect::<Vec<_>>().join(" ");
        Self::parse(format!("format: {format}\ngateway: {gateway}\ntoken: {token_id}\n{key}{certificates}"))
    }

    pub fn parse(text: String) -> Result<Self, String> {
        let required = |name| field(&text, name).ok_or_else(|| format!("there is no line `{name}:`"));
        let gateway = required("gateway")?.split(' ').map(str::parse).collect::<Result<_, _>>()?;
        let origin = Origin { gateway, token_id: required("token")?.to_owned() };
        let own = KeyedChain::from_pem(text.as_bytes())?;
        let ca = Facts::of(own.signer.cert.get(1).ok_or("the CA's certificate is missing")?)?;
        let identity = own.leaf.common_name.clone().ok_or("the certificate names no identity")?;
        Ok(Self { origin, identity, key: key_in(&text)?, own, ca_key: ca.public_key, text })
    }

    pub fn expires(&self) -> UnixMs {
        unix_ms(self.own.leaf.not_after)
    }

    pub fn has_the_key_of(&self, other: &Self) -> bool {
        self.own.leaf.key_digest == other.own.leaf.key_digest
    }
}

pub fn format_of(text: &str) -> Option<i64> {
    field(text, "format")?.parse().ok()
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::trim)
}

pub fn key_in(text: &str) -> Result<KeyPair, String> {
    KeyPair::from_pem(text).map_err(|_| "it does not start with a well-formed private key".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_format_is_read_and_the_oldest_that_will_do_is_written() {
        for (fixture, addresses) in [
            (include_str!("../../../tests/formats/node-1.pem"), 1),
            (include_str!("../../../tests/formats/node-2.pem"), 3),
        ] {
            let read = Credentials::parse(fixture.to_owned()).unwrap();
            assert_eq!(read.origin.gateway.len(), addresses);
            let certificates = &fixture[fixture.find("-----BEGIN CERTIFICATE").unwrap()..];
            assert_eq!(Credentials::new(&read.origin, &read.key, certificates).unwrap().text, fixture);
        }
    }
}
