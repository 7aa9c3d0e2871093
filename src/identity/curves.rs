//! Names the curves that ring lacks, since its own refusal of a key says nothing.

use x509_parser::der_parser::oid;

const OBJECT_IDENTIFIER: u8 = 6;

const LACKED: [(&str, &[u8]); 9] = [
    ("P-521 (secp521r1)", &oid!(raw 1.3.132.0.35)),
    ("P-224 (secp224r1)", &oid!(raw 1.3.132.0.33)),
    ("P-192 (prime192v1)", &oid!(raw 1.2.840.10045.3.1.1)),
    ("secp256k1", &oid!(raw 1.3.132.0.10)),
    ("brainpoolP256r1", &oid!(raw 1.3.36.3.3.2.8.1.1.7)),
    ("brainpoolP384r1", &oid!(raw 1.3.36.3.3.2.8.1.1.11)),
    ("brainpoolP512r1", &oid!(raw 1.3.36.3.3.2.8.1.1.13)),
    ("SM2", &oid!(raw 1.2.156.10197.1.301)),
    ("Ed448", &oid!(raw 1.3.101.113)),
];

/// Why a key cannot be used, if its curve is the reason. PKCS#8, SEC1 and public keys all hold the curve's identifier.
pub fn complaint(key_der: &[u8]) -> Option<String> {
    let holds = |identifier: &[u8]| {
        let encoded = [&[OBJECT_IDENTIFIER, identifier.len() as u8], identifier].concat();
        key_der.windows(encoded.len()).any(|window| window == encoded)
    };
    let (name, _) = LACKED.iter().find(|(_, identifier)| holds(identifier))?;
    Some(format!("the key is on the curve {name}, which is not supported; use P-256, P-384, Ed25519 or RSA"))
}
