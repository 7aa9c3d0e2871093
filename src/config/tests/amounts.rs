//! Units, `unlimited` and zero.

use std::time::Duration;

use super::*;
use crate::config::load::schema;

fn with_time(text: &str) -> String {
    with_backend(&format!("url: 'http://a', idle_timeout_ms: {text}"))
}

fn with_size(text: &str) -> String {
    with_backend(&format!("url: 'http://a', max_body_bytes: {text}"))
}

#[test]
fn times_take_units() {
    for (text, milliseconds) in [
        ("500ms", 500),
        ("30s", 30_000),
        ("5m", 300_000),
        ("2h", 7_200_000),
        ("30d", 2_592_000_000),
        ("1h30m", 5_400_000),
        ("1.5 s", 1500),
        ("010s", 10_000),
        ("0.1ms", 1),
    ] {
        assert_eq!(first_backend(&with_time(text)).idle_timeout, Duration::from_millis(milliseconds), "{text}");
    }
    assert_eq!(first_backend(&with_time("unlimited")).idle_timeout, UNLIMITED_TIME);
    for text in ["5M", "1w", "s", "1h30", "'1,5s'", "1.2.3s", "-5s", "10MB", "none"] {
        assert_error(&with_time(text), "a time such as 500ms, 30s, 5m, 2h or 30d, or unlimited");
    }
}

#[test]
fn sizes_take_units() {
    for (text, bytes) in [
        ("512KiB", 512 << 10),
        ("10MB", 10_000_000),
        ("2GiB", 2 << 30),
        ("1.5 kib", 1536),
        ("7B", 7),
        ("Unlimited", u64::MAX),
        ("99999999999TiB", i64::MAX as u64),
    ] {
        let BackendKind::Http(http) = first_backend(&with_size(text)).kind else { panic!() };
        assert_eq!(http.max_body_bytes, bytes, "{text}");
    }
    for text in ["10M", "10Mi", "MB", "5s", "1MB1KB", "-1MB"] {
        assert_error(&with_size(text), "line 3: terminator.backends[0].max_body_bytes: ");
    }
}

#[test]
fn every_time_and_size_in_the_schema_takes_text() {
    fn visit(schema: &serde_json::Value, found: &mut usize) {
        for (key, inner) in schema["properties"].as_object().into_iter().flatten() {
            if key.ends_with("_ms") || key.ends_with("_bytes") {
                assert_eq!(inner["type"], serde_json::json!(["integer", "string"]), "{key}");
                *found += 1;
            }
            visit(inner.get("items").unwrap_or(inner), found);
        }
    }
    let mut found = 0;
    visit(&serde_json::from_str(&schema()).unwrap(), &mut found);
    assert!(found > 10);
}

#[test]
fn zero_selects_the_default_with_a_warning() {
    for text in ["0", "0s", "-5", "-99999999999999999999999"] {
        assert_warning(&with_time(text), "selects the default; remove the key, or write unlimited");
        assert_eq!(loaded(&with_time(text)).config, loaded(&with_time("30s")).config);
    }
    assert_warning(&format!("{}limits: {{max_tunnels: 0}}", with_time("1")), "0 selects the default");
}

#[test]
fn what_bounds_the_process_cannot_be_unlimited() {
    for section in ["limits: {buffer_bytes: unlimited}", "shutdown: {drain_timeout_ms: unlimited}"] {
        assert_error(&format!("{}{section}", with_time("1")), "\"unlimited\" is not valid here");
    }
}
