//! The `gateway` section.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::values::{address, each, given, key_pair, path, required, secret, server_name};
use super::ways::{addresses, proxy_choice};
use crate::config::environment::Env;
use crate::config::model::{CertificateSource, ClientTls, Credential, Gateway, NodeEnrollment};
use crate::config::problem::At;
use crate::config::raw;
use crate::net::Endpoint;
use crate::policy::{GatewayAddress, ProxyChoice, Ways};

pub fn resolve(raw: &raw::Gateway, service: &raw::Service, env: Env, at: &At) -> Gateway {
    let enrolled = raw.enrollment.is_some();
    if !enrolled && !raw.address.is_given() {
        at.key("address").error("this is required; set it to the gateway's host:port, or set up embedded_gateway");
    }
    let tls = (!raw.insecure).then(|| tls(&raw.tls, &at.key("tls")));
    if raw.insecure && enrolled {
        at.key("insecure").error("an enrolled node always uses TLS; remove this");
    } else if raw.insecure && at.key("tls").is_written() {
        at.key("tls").warn("this is ignored, and the connection is in plaintext; remove insecure: true to use it");
    }
    if enrolled && tls.as_ref().is_some_and(|tls| tls.certificate.is_some()) {
        at.key("tls").error("enrollment supplies the client certificate; remove the one named here");
    } else if enrolled && tls.as_ref().is_some_and(|tls| *tls != ClientTls::default()) {
        at.key("tls").warn("this is ignored, since the enrollment token names the gateway's CA; remove it");
    }
    Gateway {
        ways: ways(raw, env, at),
        tls,
        credential: credential(raw, at),
        enrollment: raw.enrollment.as_ref().and_then(|raw| enrollment(raw, service, &at.key("enrollment"))),
    }
}

fn ways(raw: &raw::Gateway, env: Env, at: &At) -> Ways {
    let addresses = addresses(&raw.address, &at.key("address"));
    let proxy = proxy_choice(&raw.proxy, env, &at.key("proxy"));
    let is_quic = |address: &GatewayAddress| matches!(address, GatewayAddress::Quic(_));
    if let Some(quic) = addresses.iter().find(|address| is_quic(address)) {
        if raw.insecure {
            at.key("address").error(format_args!("{quic} always has TLS; remove it, or remove insecure: true"));
        }
        let blocked = format!("{quic} cannot pass an HTTP proxy");
        match proxy {
            ProxyChoice::Named(_) if addresses.iter().all(is_quic) => {
                at.key("proxy").error(format_args!("{blocked}; add a gRPC or wss:// address, or remove this"));
            }
            ProxyChoice::Named(_) => {
                at.key("proxy").warn(format_args!("{blocked}, so only the other addresses are used"))
            }
            _ => {}
        }
    }
    Ways { addresses, proxy }
}

fn credential(raw: &raw::Gateway, at: &At) -> Option<Credential> {
    let key = secret(&raw.api_key, &raw.api_key_path).map(Credential::ApiKey);
    let token = secret(&raw.task_token, &raw.task_token_path).map(Credential::TaskToken);
    if key.is_some() && token.is_some() {
        at.key(if given(&raw.task_token).is_some() { "task_token" } else { "task_token_path" })
            .error("an API key is set as well (api_key, api_key_path or AETHER_API_KEY); keep one of the two");
    }
    key.or(token)
}

fn enrollment(raw: &raw::NodeEnrollment, service: &raw::Service, at: &At) -> Option<NodeEnrollment> {
    Some(NodeEnrollment {
        state_dir: required(&at.key("state_dir"), &raw.state_dir, "a folder for this node's key")?.into(),
        token: secret(&raw.token, &raw.token_path),
        labels: raw.labels.clone().into_iter().collect(),
        specifier: given(&service.specifier).map(str::to_owned),
    })
}

fn tls(raw: &raw::ClientTls, at: &At) -> ClientTls {
    ClientTls {
        ca_file: path(&raw.ca_file),
        certificate: certificate(raw, at),
        server_name: server_name(&at.key("server_name"), &raw.server_name),
        allowed_sans: each(&at.key("allowed_sans"), &raw.allowed_sans, |name, at| {
            required(at, name, "a DNS name, an IP address or a URI").map(str::to_owned)
        }),
        spki_pins: each(&at.key("spki_pins"), &raw.spki_pins, |text, at| {
            at.accept(pin(text.trim()).ok_or("this is not a pin; write sha256/ and then the key's SHA-256 in base64"))
        }),
    }
}

/// curl writes `sha256//`, and base64 may itself start with a slash.
fn pin(text: &str) -> Option<[u8; 32]> {
    ["sha256/", "sha256//"].iter().find_map(|prefix| STANDARD.decode(text.strip_prefix(prefix)?).ok()?.try_into().ok())
}

fn certificate(raw: &raw::ClientTls, at: &At) -> Option<CertificateSource> {
    let files =
        given(&raw.cert_file).or(given(&raw.key_file)).and_then(|_| key_pair(at, &raw.cert_file, &raw.key_file));
    let files = files.map(|(cert_file, key_file)| CertificateSource::Files { cert_file, key_file });
    let command = raw.cert_command.first().and_then(|program| {
        required(&at.key("cert_command").item(0), program, "the program to run")?;
        Some(CertificateSource::Command(raw.cert_command.clone()))
    });
    let spiffe = given(&raw.spiffe_socket).and_then(|text| match text {
        path if path.starts_with('/') => Some(Endpoint::Unix(path.into())),
        text => address(&at.key("spiffe_socket"), text, Endpoint::parse),
    });
    let mut sources = [files, command, spiffe.map(CertificateSource::Spiffe)].into_iter().flatten();
    let first = sources.next();
    if sources.next().is_some() {
        at.error("the client certificate has two sources; keep one of cert_file, cert_command and spiffe_socket");
    }
    first
}
