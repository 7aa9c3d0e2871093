//! SPIFFE IDs, as certificates carry them.

const SCHEME: &str = "spiffe://";

/// Whether `uri` claims to be a SPIFFE ID, however badly it is written.
pub fn is_spiffe(uri: &str) -> bool {
    uri.split_once(':').is_some_and(|(scheme, _)| scheme.eq_ignore_ascii_case("spiffe"))
}

/// `None` unless `id` is well formed. The standard allows each ID one spelling, so IDs are compared exactly.
pub fn trust_domain(id: &str) -> Option<&str> {
    let is_plain = |part: &str| {
        !matches!(part, "" | "." | "..")
            && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
    };
    let mut parts = id.strip_prefix(SCHEME)?.split('/');
    let domain = parts.next()?;
    let is_lower_case = !domain.bytes().any(|byte| byte.is_ascii_uppercase());
    (is_plain(domain) && is_lower_case && parts.all(is_plain)).then_some(domain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_has_one_spelling() {
        assert_eq!(trust_domain("spiffe://example.org/ns/Shop/sa/cart-1"), Some("example.org"));
        assert_eq!(trust_domain("spiffe://example.org"), Some("example.org"));
        for odd in [
            "SPIFFE://example.org/a",
            "spiffe://Example.org/a",
            "spiffe://example.org:443/a",
            "spiffe://example.org@other.org/a",
            "spiffe://example.org/a/",
            "spiffe://example.org/a/../b",
            "spiffe://example.org/a%2Fb",
            "spiffe://example.org/a::b",
            "spiffe://example.org/*",
            "spiffe:///a",
        ] {
            assert!(is_spiffe(odd) && trust_domain(odd).is_none(), "{odd}");
        }
    }
}
