use super::*;

#[test]
fn grpc_targets() {
    for (text, expected) in [
        ("gw:50051", "gw:50051"),
        ("GW.example", "gw.example:443"),
        (":50051", "localhost:50051"),
        ("[::1]", "[::1]:443"),
        ("dns:///gw:1", "gw:1"),
        ("dns:gw:1", "gw:1"),
        ("dns:53", "dns:53"),
        ("passthrough:///gw", "gw:443"),
        ("unix:///run/a.sock", "unix:///run/a.sock"),
        ("unix:a.sock", "unix://a.sock"),
    ] {
        assert_eq!(Endpoint::parse_grpc(text).unwrap().to_string(), expected);
    }
    for text in ["https://gw", "gw:0", "gw:65536", "gw:http", "::1", "dns://8.8.8.8/gw", "unix://", "a b:1"] {
        assert!(Endpoint::parse_grpc(text).is_err(), "{text}");
    }
}

#[test]
fn http_urls() {
    let parts = |text| {
        let url = HttpUrl::parse(text).unwrap();
        format!("{} {} {:?} {:?}", url.endpoint, url.tls, url.host, url.path)
    };
    assert_eq!(parts("http://app"), r#"app:80 false "app" """#);
    assert_eq!(parts("HTTPS://[::1]/base//"), r#"[::1]:443 true "[::1]" "/base""#);
    assert_eq!(parts("http://u:p@app:81/a@b"), r#"app:81 false "app:81" "/a@b""#);
    assert_eq!(parts("unix:///run/a.sock"), r#"unix:///run/a.sock false "unix" """#);
    for text in ["app:80", "ws://app", "http://", "http://app?x", "http://app/#x", "http://app/a b", "http://a:0"] {
        assert!(HttpUrl::parse(text).is_err(), "{text}");
    }
}

#[test]
fn user_information_becomes_a_sensitive_header() {
    let url = HttpUrl::parse("http://us%40er:p@ss@app").unwrap();
    assert_eq!(url.basic_auth.as_ref().unwrap(), "Basic dXNAZXI6cEBzcw==");
    assert!(!format!("{url:?}").contains("Basic"));
    assert_eq!(HttpUrl::parse("http://u@app").unwrap().basic_auth.unwrap(), "Basic dTo=");
}

#[test]
fn tunnel_targets() {
    assert_eq!(TunnelTarget::parse(Protocol::Udp, "udp://a:53"), Ok(TunnelTarget::Udp("a:53".parse().unwrap())));
    assert!(TunnelTarget::parse(Protocol::Tcp, "udp://a:53").is_err());
    assert!(TunnelTarget::parse(Protocol::Tcp, "a").is_err());
    for (text, tls, path) in [("a:1", false, "/"), ("ws://a?x=1", false, "/?x=1"), ("wss://a/b/", true, "/b/")] {
        let Ok(TunnelTarget::Ws(url)) = TunnelTarget::parse(Protocol::Ws, text) else { panic!("{text}") };
        assert_eq!((url.tls, url.path.as_str()), (tls, path));
    }
}
