//! The keys that sign: in a file, in the SSH agent, or made for one run.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use ssh_agent_client_rs::{Client, Identity};
use ssh_key::private::Ed25519Keypair;
use ssh_key::{Algorithm, HashAlg, PrivateKey, PublicKey, SshSig};

use super::signature::Signature;
use crate::identity::random;

const MAX_KEY_FILE: u64 = 64 << 10;

pub enum SigningKey {
    Held(Box<PrivateKey>),
    InAgent {
        socket: PathBuf,
        key: Box<PublicKey>,
    },
    /// A file that `ssh-keygen` signs with. It can ask for a passphrase and reach a hardware key. It also takes RSA and
    /// ECDSA, since ssh-key 0.6 cannot sign with the one, and cannot read every key of the other.
    ForKeygen(PathBuf),
}

impl SigningKey {
    pub fn generate() -> Self {
        Self::Held(Box::new(Ed25519Keypair::from_seed(&random()).into()))
    }

    /// With a public key, the agent signs.
    pub fn in_file(path: &Path) -> Result<Self, String> {
        let mut text = Vec::new();
        let read = File::open(path).and_then(|file| file.take(MAX_KEY_FILE).read_to_end(&mut text));
        read.map_err(|error| format!("cannot read the key {}: {error}", path.display()))?;
        let text = String::from_utf8_lossy(&text);
        match PrivateKey::from_openssh(text.as_bytes()) {
            Ok(key) if !key.is_encrypted() && key.algorithm() == Algorithm::Ed25519 => Ok(Self::Held(Box::new(key))),
            _ if text.contains("PRIVATE KEY-----") || PublicKey::from_openssh(text.trim()).is_ok() => {
                Ok(Self::ForKeygen(path.to_owned()))
            }
            _ => Err(format!("{} is not an SSH key; ssh-keygen -t ed25519 makes one", path.display())),
        }
    }

    /// The agent's keys, and then `~/.ssh/id_ed25519`. It blocks.
    pub fn of_this_user() -> Result<Vec<Self>, String> {
        let socket = std::env::var_os("SSH_AUTH_SOCK").filter(|socket| !socket.is_empty()).map(PathBuf::from);
        let listed = socket.as_deref().map(in_agent).transpose();
        let of_agent = match &listed {
            Ok(None) => "there is no SSH agent".to_owned(),
            Ok(Some(_)) => "the SSH agent holds none".to_owned(),
            Err(error) => format!("the SSH agent does not answer ({error})"),
        };
        let mut keys = listed.ok().flatten().unwrap_or_default();
        let usual = std::env::home_dir().unwrap_or_default().join(".ssh/id_ed25519");
        match Self::in_file(&usual) {
            Ok(key) if keys.iter().any(|other| other.fingerprint() == key.fingerprint()) => {}
            Ok(key) => keys.push(key),
            Err(error) if keys.is_empty() => {
                return Err(format!("there is no key to sign with: {of_agent}, and {error}; name one with --key"));
            }
            Err(_) => {}
        }
        Ok(keys)
    }

    /// It blocks.
    pub fn has_passphrase(&self) -> bool {
        matches!(self, Self::ForKeygen(path) if PrivateKey::read_openssh_file(path).is_ok_and(|key| key.is_encrypted()))
    }

    /// `None` for a file whose public key cannot be read.
    pub fn fingerprint(&self) -> Option<String> {
        let fingerprint = match self {
            Self::Held(key) => key.fingerprint(HashAlg::Sha256),
            Self::InAgent { key, .. } => key.fingerprint(HashAlg::Sha256),
            Self::ForKeygen(path) => PrivateKey::read_openssh_file(path).ok()?.fingerprint(HashAlg::Sha256),
        };
        Some(fingerprint.to_string())
    }

    /// The value of `X-Signature`. Unless the key is held, it may wait for a person.
    pub fn sign(&self, namespace: &str, message: &[u8]) -> Result<String, String> {
        let signature = match self {
            Self::Held(key) => key.sign(namespace, HashAlg::Sha512, message).map_err(|error| error.to_string()),
            Self::InAgent { socket, key } => {
                by_agent(socket, key, namespace, message).map_err(|error| format!("the SSH agent says: {error}"))
            }
            Self::ForKeygen(path) => by_keygen(path, namespace, message),
        };
        let encoded = signature.and_then(|signature| Signature(signature).encode().map_err(|error| error.to_string()));
        encoded.map_err(|cause| format!("cannot sign: {cause}"))
    }
}

/// Certificates are left out, since no node honours them.
fn in_agent(socket: &Path) -> ssh_agent_client_rs::Result<Vec<SigningKey>> {
    let plain = |identity| match identity {
        Identity::PublicKey(key) => {
            Some(SigningKey::InAgent { socket: socket.to_owned(), key: Box::new(key.into_owned()) })
        }
        Identity::Certificate(_) => None,
    };
    Ok(Client::connect(socket)?.list_all_identities()?.into_iter().filter_map(plain).collect())
}

fn by_agent(
    socket: &Path,
    key: &PublicKey,
    namespace: &str,
    message: &[u8],
) -> Result<SshSig, Box<dyn std::error::Error>> {
    let signed = SshSig::signed_data(namespace, HashAlg::Sha512, message)?;
    let signature = Client::connect(socket)?.sign(key, &signed)?;
    Ok(SshSig::new(key.key_data().clone(), namespace, HashAlg::Sha512, signature)?)
}

fn by_keygen(path: &Path, namespace: &str, message: &[u8]) -> Result<SshSig, String> {
    let run = || -> io::Result<_> {
        let mut command = Command::new("ssh-keygen");
        command.args(["-q", "-Y", "sign", "-n", namespace, "-f"]).arg(path);
        // Its prompts and complaints are for the user.
        let mut keygen = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        if let Some(mut input) = keygen.stdin.take() {
            // If it has stopped reading, its status says so.
            let _ = input.write_all(message);
        }
        keygen.wait_with_output()
    };
    let output = run().map_err(|error| format!("{} needs ssh-keygen, which does not run: {error}", path.display()))?;
    if !output.status.success() {
        return Err(format!("ssh-keygen cannot use {}; mend that, or add the key to the SSH agent", path.display()));
    }
    SshSig::from_pem(output.stdout).map_err(|error| format!("ssh-keygen printed no signature that nodes take: {error}"))
}
