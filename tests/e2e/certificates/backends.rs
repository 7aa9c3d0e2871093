//! TLS from a terminator to an appliance that has only a self-signed certificate.

use std::sync::Arc;

use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::*;
use crate::support::{http, serve};

/// Its address, and its certificate as PEM.
fn appliance(protocol: &str) -> (SocketAddr, String) {
    let own = rcgen::generate_simple_self_signed(["appliance.internal".to_owned()]).unwrap();
    #[allow(deprecated, reason = "the product has no other provider")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let key = PrivatePkcs8KeyDer::from(own.signing_key.serialize_der()).into();
    let mut config = config.with_no_client_auth().with_single_cert(vec![own.cert.der().clone()], key).unwrap();
    config.alpn_protocols = vec![protocol.into()];
    let config = Arc::new(config);
    let address = serve(move |socket| {
        let mut client =
            http::Connection::new(StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), socket));
        while client.try_receive().is_ok() {
            client.send(http::ok("hello"));
        }
    });
    (address, own.cert.pem())
}

#[test]
fn a_backend_is_known_by_its_ca_file_as_of_the_last_reload() {
    let ((address, certificate), folder) = (appliance("http/1.1"), Folder::new());
    let file = |name: &str| {
        format!(
            "
            embedded_gateway: {{enabled: true}}
            service: {{implementation: api, specifier: one}}
            initiator: {{enabled: true, listen: {{bind: '127.0.0.1:0'}}, target: {{topic: 'sv::api'}}}}
            terminator:
              enabled: true
              backends: [{{url: 'https://{address}', tls: {{ca_file: ca.pem, server_name: {name}}}}}]
            "
        )
    };
    folder.write("ca.pem", Ca::new("other").0.pem());
    let sidecar = Sidecar::spawn(&folder, &file("appliance.internal"), |_| {}).ready();
    let status = || http::get(sidecar.address("initiator.listen.bind"), "/").status();
    assert_eq!(status(), 502);
    sidecar.wait_log("no trusted CA signed it");

    folder.write("ca.pem", format!("\u{feff}{certificate}"));
    sidecar.reload(&file("appliance.internal"));
    assert_eq!(status(), 200);

    sidecar.reload(&file("other.internal"));
    assert_eq!(status(), 502);
    sidecar.wait_log("set tls.server_name");

    folder.write("ca.pem", "nothing");
    assert_contains(&sidecar.try_reload(&file("appliance.internal")).unwrap_err(), "tls.ca_file");
}

#[test]
fn a_check_without_a_path_takes_either_version_of_http() {
    for protocol in ["h2", "http/1.1"] {
        let ((address, certificate), folder) = (appliance(protocol), Folder::new());
        folder.write("ca.pem", certificate);
        let file = format!(
            "
            embedded_gateway: {{enabled: true}}
            service: {{implementation: api, specifier: one}}
            terminator:
              enabled: true
              backends:
                - {{url: 'https://{address}', tls: {{ca_file: ca.pem, server_name: appliance.internal}}, health_check: {{}}}}
            "
        );
        let sidecar = Sidecar::spawn(&folder, &file, |_| {}).ready();
        assert_eq!(sidecar.metric("backend_healthy", &[]), 1.0);
    }
}
