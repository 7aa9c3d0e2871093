//! The signers file, signatures by hardware keys, and events.

use std::io::{Cursor, Write};
use std::process::{Command, Stdio};
use std::time::SystemTime;

use proptest::prelude::*;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair};
use ssh_encoding::Encode;
use ssh_key::{Algorithm, HashAlg, Mpint, PublicKey, SshSig};

use super::events::{Event, Events};
use super::*;
use crate::identity::sha256;

const KEY: &str = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAILM+rvN+ot98qgEN796jTiQfZfG1KaT0PtFDJ/XFSqti";

fn principals(file: &str) -> Result<String, String> {
    let fingerprint = PublicKey::from_openssh(KEY).unwrap().fingerprint(HashAlg::Sha256).to_string();
    let now = humantime::parse_rfc3339("2030-06-15T12:00:00Z").unwrap();
    principals_of(&file.replace("KEY", KEY), &fingerprint, now).map(|principals| principals.join(" "))
}

#[test]
fn a_line_admits_its_principals_only_if_every_option_is_honoured_and_holds() {
    for (file, expected) in [
        ("\u{feff}ann KEY a comment\r\n# bob KEY\n\nbroken\n\tcy,dee\tKEY", "ann cy dee"),
        ("\"ann lee,bob\" KEY", "ann lee bob"),
        ("ann@a,bob@b,!*@b KEY", "ann@a"),
        ("ann namespaces=\"git,proxy-*\" KEY", "ann"),
        ("ann VALID-AFTER=\"20300615Z\",valid-before=\"203006151201Z\" KEY", "ann"),
        ("ann valid-after=\"20300614\",valid-before=\"20300617\" KEY", "ann"),
        ("ann cert-authority KEY\nbob KEY", "bob"),
    ] {
        assert_eq!(principals(file).as_deref(), Ok(expected), "{file}");
    }
    for options in [
        "cert-authority",
        "namespaces=\"proxy-sidecar\",from=\"10.0.0.1\"",
        "command=\"echo a, b\"",
        "namespaces=\"git\"",
        "namespaces=\"*,!proxy-sidecar\"",
        "namespaces=proxy-sidecar",
        "namespaces=\"\"",
        "namespaces=\"proxy-sidecar\",",
        "valid-before=\"20300615115959Z\"",
        "valid-before=\"20300616\"",
        "valid-after=\"20300615\"",
        "valid-after=\"yesterday\"",
    ] {
        let refusal = principals(&format!("\nann {options} KEY")).unwrap_err();
        assert!(refusal.starts_with("line 2 "), "{options}: {refusal}");
    }
    assert!(principals("# ann\nKEY ann@laptop").unwrap_err().ends_with("line 2 has no principal before its key"));
    let flaws: Vec<_> =
        flaws_of_signers(&format!("ann {KEY}\nbob {}\ncy a {KEY}", &KEY[..40]), SystemTime::now()).collect();
    assert_eq!(flaws, ["line 2 has no key that can be read", "line 3 admits nobody: its option a is not supported"]);
    for file in ["", "KEY", "!ann KEY", "ann one two KEY", "ann namespaces=\"open KEY"] {
        assert!(principals(file).is_err(), "{file}");
    }
}

fn strings(parts: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for part in parts {
        part.encode(&mut bytes).unwrap();
    }
    bytes
}

/// What an agent answers for a hardware key, as OpenSSH's PROTOCOL.u2f describes it.
fn by_hardware(algorithm: Algorithm, message: &[u8]) -> SshSig {
    let (application, trailer) = (b"ssh:", [1, 0, 0, 0, 9]);
    let data = SshSig::signed_data(ORDER_NAMESPACE, HashAlg::Sha512, message).unwrap();
    let signed = [&sha256(application)[..], &trailer, &sha256(&data)].concat();
    let name = algorithm.as_str().as_bytes();
    let (public, signature) = if algorithm == Algorithm::SkEd25519 {
        let key = Ed25519KeyPair::from_seed_unchecked(&[7; 32]).unwrap();
        (strings(&[name, key.public_key().as_ref(), application]), key.sign(&signed).as_ref().to_vec())
    } else {
        let (scheme, random) = (&ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(scheme, &random).unwrap();
        let key = EcdsaKeyPair::from_pkcs8(scheme, pkcs8.as_ref(), &random).unwrap();
        let signature = key.sign(&random, &signed).unwrap();
        let number = |half| Mpint::from_positive_bytes(half).unwrap();
        let (r, s) = signature.as_ref().split_at(32);
        let public = strings(&[name, b"nistp256", key.public_key().as_ref(), application]);
        (public, strings(&[number(r).as_bytes(), number(s).as_bytes()]))
    };
    let signature = ssh_key::Signature::new(algorithm.clone(), [&signature[..], &trailer].concat()).unwrap();
    SshSig::new(PublicKey::from_bytes(&public).unwrap().into(), ORDER_NAMESPACE, HashAlg::Sha512, signature).unwrap()
}

#[test]
fn the_signature_of_a_hardware_key_holds_here_and_for_ssh_keygen() {
    for algorithm in [Algorithm::SkEd25519, Algorithm::SkEcdsaSha2NistP256] {
        let signature = Signature(by_hardware(algorithm, b"order"));
        let encoded = signature.encode().unwrap();
        let decoded = Signature::decode(encoded.as_bytes()).unwrap();
        assert_eq!(decoded.verify(ORDER_NAMESPACE, b"order"), Ok(()));
        assert!(decoded.verify(ORDER_NAMESPACE, b"other").is_err());
        let line = format!("ann {}", PublicKey::from(signature.0.public_key().clone()).to_openssh().unwrap());
        assert_eq!(principals_of(&line, &decoded.fingerprint(), SystemTime::now()), Ok(vec!["ann".into()]));

        let mut file = tempfile::NamedTempFile::new().unwrap();
        write!(file, "-----BEGIN SSH SIGNATURE-----\n{encoded}\n-----END SSH SIGNATURE-----\n").unwrap();
        let mut keygen = Command::new("ssh-keygen");
        keygen.args(["-q", "-Y", "check-novalidate", "-n", ORDER_NAMESPACE, "-s"]).arg(file.path());
        let mut keygen = keygen.stdin(Stdio::piped()).spawn().unwrap();
        keygen.stdin.take().unwrap().write_all(b"order").unwrap();
        assert!(keygen.wait().unwrap().success());
    }
}

#[test]
fn no_changed_bit_of_a_signature_makes_it_hold_for_something_else() {
    use base64::prelude::*;
    let signature = BASE64_STANDARD.decode(SigningKey::generate().sign(ORDER_NAMESPACE, b"order").unwrap()).unwrap();
    for place in 0..signature.len() {
        let mut changed = signature.clone();
        changed[place] ^= 1 << (place % 8);
        let decoded = Signature::decode(BASE64_STANDARD.encode(changed).as_bytes());
        assert!(decoded.and_then(|signature| signature.verify(ORDER_NAMESPACE, b"other")).is_err());
        assert!(Signature::decode(BASE64_STANDARD.encode(&signature[..place]).as_bytes()).is_err());
    }
}

#[test]
fn a_garbled_stream_is_an_error_and_is_not_collected() {
    for garbled in ["stdout 999999999\n", "stdout -1\n", "exit 0\n", "end 2\n{}", "a line that never ends"] {
        let mut events = Events::default();
        events.push(garbled.as_bytes());
        assert!(events.pop().is_err(), "{garbled}");
    }
}

proptest! {
    #![proptest_config(crate::flow::seeded(200))]

    #[test]
    fn output_is_whole_and_once_wherever_its_stream_breaks(writes: Vec<Vec<u8>>, breaks in prop::collection::vec(0..300usize, 0..6)) {
        let event = |data: &Vec<u8>| [event_head(Channel::Stdout, data.len()).as_bytes(), data].concat();
        let stored: Vec<u8> = writes.iter().flat_map(event).collect();
        let (mut events, mut received) = (Events::default(), Vec::new());
        let mut end = None;
        for most in breaks.into_iter().chain([usize::MAX]) {
            let from = events.rewind();
            prop_assert_eq!(whole_length(Cursor::new(&stored), from).unwrap(), from);
            let answer = [WAIT, &stored[from as usize..], &end_event(&Status::exited(3))].concat();
            events.push(&answer[..answer.len().min(most)]);
            while let Some(event) = events.pop().unwrap() {
                match event {
                    Event::Output(_, data) => received.push(data.to_vec()),
                    Event::Wait => {}
                    Event::End(status) => end = Some(status),
                }
            }
        }
        prop_assert_eq!((received, end), (writes, Some(Status::exited(3))));
    }
}
