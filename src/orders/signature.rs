//! SSH signatures, as `ssh-keygen -Y sign` makes them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderName;
use ring::signature::{RSA_PKCS1_2048_8192_SHA256, RSA_PKCS1_2048_8192_SHA512, RsaPublicKeyComponents};
use ssh_encoding::{Decode, Encode};
use ssh_key::public::RsaPublicKey;
use ssh_key::{Algorithm, HashAlg, PublicKey, SshSig};

use super::refusal::{Ground, Refusal};

pub const SIGNATURE_HEADER: HeaderName = HeaderName::from_static("x-signature");
pub const ORDER_NAMESPACE: &str = "proxy-sidecar";
/// Its own, so that a follow-up can never pass for an order.
pub const FOLLOW_UP_NAMESPACE: &str = "proxy-sidecar-job";

/// An RSA key of 8,192 bits takes under 3 KiB.
const MAX_ENCODED: usize = 8 << 10;
/// A hardware key puts a byte of flags and a counter after its signature.
const HARDWARE_TRAILER: usize = 5;

pub struct Signature(pub(super) SshSig);

impl Signature {
    pub fn decode(encoded: &[u8]) -> Result<Self, Refusal> {
        let bytes = (encoded.len() <= MAX_ENCODED).then(|| BASE64_STANDARD.decode(encoded).ok()).flatten();
        let signature = bytes.and_then(|bytes| {
            let mut rest = &bytes[..];
            SshSig::decode(&mut rest).ok().filter(|_| rest.is_empty())
        });
        signature.map(Self).ok_or_else(|| {
            Ground::Forbidden.because(
                "X-Signature holds no SSH signature by a plain key; send what ssh-keygen -Y sign prints, without its \
                 first line, last line and line breaks",
            )
        })
    }

    pub fn encode(&self) -> Result<String, ssh_key::Error> {
        let mut bytes = Vec::new();
        self.0.encode(&mut bytes)?;
        if self.0.algorithm() == Algorithm::SkEcdsaSha2NistP256 {
            // For this kind, ssh-key 0.6 counts the trailer into the signature's length, and OpenSSH does not.
            let length = self.0.signature_bytes().len();
            let start = bytes.len() - length;
            bytes[start - 4..start].copy_from_slice(&((length - HARDWARE_TRAILER) as u32).to_be_bytes());
        }
        Ok(BASE64_STANDARD.encode(bytes))
    }

    /// Of the key that it claims to be from.
    pub fn fingerprint(&self) -> String {
        self.0.public_key().fingerprint(HashAlg::Sha256).to_string()
    }

    pub fn verify(&self, namespace: &str, message: &[u8]) -> Result<(), Refusal> {
        let signed_for = self.0.namespace();
        if signed_for != namespace {
            return Err(Ground::Forbidden
                .because(format_args!("the signature is for the namespace {signed_for:?}, and not {namespace:?}")));
        }
        let key = self.0.public_key();
        let holds = match key.rsa() {
            Some(key) => self.verify_rsa(key, message).is_some(),
            None => PublicKey::from(key.clone()).verify(namespace, message, &self.0).is_ok(),
        };
        if holds {
            return Ok(());
        }
        Err(Ground::Forbidden.because(
            "the signature does not hold: what was signed has been changed, or the key is not Ed25519, ECDSA or RSA of \
             2,048 to 8,192 bits",
        ))
    }

    /// ssh-key itself stops at 4,096 bits.
    fn verify_rsa(&self, key: &RsaPublicKey, message: &[u8]) -> Option<()> {
        let scheme = match self.0.algorithm() {
            Algorithm::Rsa { hash: Some(HashAlg::Sha256) } => &RSA_PKCS1_2048_8192_SHA256,
            Algorithm::Rsa { hash: Some(HashAlg::Sha512) } => &RSA_PKCS1_2048_8192_SHA512,
            _ => return None,
        };
        let key = RsaPublicKeyComponents { n: key.n.as_positive_bytes()?, e: key.e.as_positive_bytes()? };
        let signed = SshSig::signed_data(self.0.namespace(), self.0.hash_alg(), message).ok()?;
        key.verify(scheme, &signed, self.0.signature_bytes()).ok()
    }
}
