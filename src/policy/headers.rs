//! Which headers cross the proxy, and the identity headers that a backend gets.

use bytes::Bytes;
use foldhash::HashSet;
use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::backend::HeaderMode;
use crate::wire::authority::ON_BEHALF_OF;
use crate::wire::pb::MapEntry;

/// Carries the hop count across a backend, so that a loop of sidecars ends at the gateway's depth limit.
pub const DEPTH: HeaderName = HeaderName::from_static("x-aether-chain-depth");
pub const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
/// Of a user or a subject. An order takes no longer one.
pub const MAX_NAME: usize = 256;
const WORKSPACE: HeaderName = HeaderName::from_static("x-workspace-id");

/// The headers that a gateway stamps on a request.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Stamp {
    ActorTopic,
    CallerTopic,
    Tenant,
    WorkspaceAccess,
    UserId,
    PrincipalType,
    ActorId,
    ActorType,
    AuthorityMode,
    GrantId,
    SubjectType,
    SubjectId,
    AudienceType,
    AudienceId,
    MaxAccessLevel,
    WorkspaceScope,
    CallerSubject,
}

const fn spelt(wire: &'static str, lower: &'static str) -> (&'static str, HeaderName) {
    (wire, HeaderName::from_static(lower))
}

/// In the order of [`Stamp`]. Stock terminators look them up by exactly these spellings.
static SPELLINGS: [(&str, HeaderName); 21] = [
    spelt("x-aether-actor-topic", "x-aether-actor-topic"),
    spelt("X-Aether-Caller-Topic", "x-aether-caller-topic"),
    spelt("X-Auth-Tenant-ID", "x-auth-tenant-id"),
    spelt("X-Auth-Workspace-Access", "x-auth-workspace-access"),
    spelt("X-Auth-User-ID", "x-auth-user-id"),
    spelt("X-Auth-Principal-Type", "x-auth-principal-type"),
    spelt("X-Auth-Actor-ID", "x-auth-actor-id"),
    spelt("X-Auth-Actor-Type", "x-auth-actor-type"),
    spelt("X-Auth-Authority-Mode", "x-auth-authority-mode"),
    spelt("X-Auth-Grant-ID", "x-auth-grant-id"),
    spelt("X-Auth-Subject-Type", "x-auth-subject-type"),
    spelt("X-Auth-Subject-ID", "x-auth-subject-id"),
    spelt("X-Auth-Audience-Type", "x-auth-audience-type"),
    spelt("X-Auth-Audience-ID", "x-auth-audience-id"),
    spelt("X-Auth-Max-Access-Level", "x-auth-max-access-level"),
    spelt("X-Auth-Workspace-Scope", "x-auth-workspace-scope"),
    spelt("X-Aether-Caller-Subject", "x-aether-caller-subject"),
    // These are only passed on.
    spelt("X-Auth-Root-Subject-Type", "x-auth-root-subject-type"),
    spelt("X-Auth-Root-Subject-ID", "x-auth-root-subject-id"),
    spelt("X-Auth-Scopes", "x-auth-scopes"),
    spelt("X-Auth-API-Key-ID", "x-auth-api-key-id"),
];

impl Stamp {
    pub fn spelling(self) -> &'static str {
        SPELLINGS[self as usize].0
    }
}

/// The entries of a request's header map that the gateway vouched for. It lets no caller write such names.
#[derive(Debug)]
pub struct Stamps {
    entries: Vec<MapEntry>,
    /// Where each of [`SPELLINGS`] is among the entries; beyond their end if it is absent.
    places: [u32; SPELLINGS.len()],
}

fn known_stamp(name: &[u8]) -> Option<usize> {
    SPELLINGS.iter().position(|(wire, _)| wire.as_bytes() == name)
}

impl Stamps {
    pub fn new(entries: Vec<MapEntry>) -> Self {
        let mut places = [u32::MAX; SPELLINGS.len()];
        for (entry, place) in entries.iter().zip(0..) {
            if let Some(stamp) = known_stamp(&entry.key) {
                places[stamp] = place;
            }
        }
        Self { entries, places }
    }

    pub fn entries(&self) -> &[MapEntry] {
        &self.entries
    }

    fn value(&self, index: usize) -> Option<&Bytes> {
        self.entries.get(self.places[index] as usize).map(|entry| &entry.value)
    }

    pub fn get(&self, stamp: Stamp) -> &str {
        self.value(stamp as usize).and_then(|value| str::from_utf8(value).ok()).unwrap_or_default()
    }

    /// Empty if the gateway did not say.
    pub fn caller(&self) -> &str {
        Some(self.get(Stamp::ActorTopic)).filter(|topic| !topic.is_empty()).unwrap_or(self.get(Stamp::CallerTopic))
    }

    pub fn is_on_behalf(&self) -> bool {
        self.get(Stamp::AuthorityMode) == ON_BEHALF_OF
    }

    /// Adds the identity headers to those of the caller, which [`admits`] must have filtered.
    pub fn mint(&self, headers: &mut HeaderMap, mode: HeaderMode, tenant: &str, app_workspace: &str) {
        static DIRECT: Bytes = Bytes::from_static(b"direct");
        static NO_ACCESS: Bytes = Bytes::from_static(b"0");
        let minting = mode != HeaderMode::Passthrough;
        let tenant = Bytes::copy_from_slice(tenant.as_bytes());
        let own = |stamp: Stamp| self.value(stamp as usize);
        let mut values: [_; SPELLINGS.len()] = std::array::from_fn(|index| self.value(index));
        let mut set = |stamp: Stamp, value| values[stamp as usize] = value;
        set(Stamp::CallerTopic, own(Stamp::ActorTopic).or(own(Stamp::CallerTopic)));
        set(Stamp::CallerSubject, own(Stamp::SubjectId).filter(|_| self.is_on_behalf()));
        if minting {
            set(Stamp::Tenant, Some(&tenant));
            set(Stamp::AuthorityMode, own(Stamp::AuthorityMode).or(Some(&DIRECT)));
            set(Stamp::WorkspaceAccess, own(Stamp::WorkspaceAccess).or(Some(&NO_ACCESS)));
            set(Stamp::ActorId, own(Stamp::ActorId).or(own(Stamp::UserId)));
            set(Stamp::ActorType, own(Stamp::ActorType).or(own(Stamp::PrincipalType)));
        }
        if mode == HeaderMode::Strict {
            set(Stamp::ActorTopic, None);
        } else {
            let newer = self.entries.iter().filter(|entry| known_stamp(&entry.key).is_none());
            headers.extend(newer.take(64).filter_map(|entry| crate::wire::headers::from_entry(entry).ok()));
        }
        for ((_, name), value) in SPELLINGS.iter().zip(values) {
            if let Some(value) = value.and_then(|value| HeaderValue::from_maybe_shared(value.clone()).ok()) {
                headers.insert(name, value);
            }
        }
        if minting
            && !app_workspace.is_empty()
            && let Ok(claim) = HeaderValue::from_str(app_workspace)
        {
            headers.insert(WORKSPACE, claim);
        }
    }
}

/// Whether only a gateway may write a header of this name.
pub fn is_stamp(name: &[u8]) -> bool {
    let starts = |prefix: &[u8]| name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
    starts(b"x-auth-") || starts(b"x-aether-")
}

/// A header's name as a CGI-style server reads it, which takes `X_Auth_User` for `X-Auth-User`.
#[derive(Clone, Copy)]
pub struct Folded<'a>(pub &'a str);

impl Folded<'_> {
    pub fn is(self, name: &str) -> bool {
        self.bytes().eq(name.bytes())
    }

    pub fn starts_with(self, prefix: &str) -> bool {
        self.bytes().take(prefix.len()).eq(prefix.bytes())
    }

    fn bytes(self) -> impl Iterator<Item = u8> {
        self.0.bytes().map(|byte| if byte.is_ascii_alphanumeric() { byte.to_ascii_lowercase() } else { b'-' })
    }
}

/// Whether a backend could take a header of this name for a gateway's word on who is calling.
pub fn is_identity(name: &HeaderName) -> bool {
    let folded = Folded(name.as_str());
    folded.starts_with("x-aether-") || SPELLINGS.iter().any(|(_, stamp)| folded.is(stamp.as_str()))
}

/// Whether a caller's own header may reach a backend.
pub fn admits(name: &HeaderName, mode: HeaderMode) -> bool {
    let folded = Folded(name.as_str());
    let is_stamped = folded.starts_with("x-auth-") || folded.starts_with("x-aether-");
    let claims_authority = || name == header::AUTHORIZATION || folded.is(WORKSPACE.as_str());
    !(is_stamped || (mode == HeaderMode::Strict && claims_authority()))
}

/// Whether the name of a user or a subject reaches a backend in a header unchanged.
pub fn is_plain_name(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && name.trim() == name && !name.contains(char::is_control)
}

/// The comma-separated items of a header, over all its lines.
pub fn tokens(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().map(HeaderValue::as_bytes);
    let items = lines.flat_map(|line| line.split(|byte| *byte == b',')).filter_map(|item| str::from_utf8(item).ok());
    items.map(str::trim).filter(|item| !item.is_empty())
}

pub fn has_token(headers: &HeaderMap, name: HeaderName, token: &str) -> bool {
    tokens(headers, name).any(|item| item.eq_ignore_ascii_case(token))
}

/// The headers that are meant for the far end, and not for this connection alone (RFC 9110, section 7.6.1).
pub fn end_to_end(headers: &HeaderMap) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
    let is_standard = |item: &&str| item.eq_ignore_ascii_case("keep-alive") || item.eq_ignore_ascii_case("close");
    let named = tokens(headers, header::CONNECTION).filter(|item| !is_standard(item)).take(256);
    let named: HashSet<HeaderName> = named.filter_map(|item| item.parse().ok()).collect();
    headers.iter().filter(move |(name, _)| !is_hop_by_hop(name) && !named.contains(*name))
}

/// Those of a client's headers that travel as they are. `Host` and `Expect` each have a rule of their own.
pub fn passed_on(headers: &HeaderMap) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
    end_to_end(headers).filter(|(name, _)| !matches!(**name, header::HOST | header::EXPECT))
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

/// A transfer coding that would be lost with the header that names it.
pub fn foreign_coding(headers: &HeaderMap) -> Option<&str> {
    let known = |coding: &&str| coding.eq_ignore_ascii_case("chunked") || coding.eq_ignore_ascii_case("identity");
    tokens(headers, header::TRANSFER_ENCODING).find(|coding| !known(coding))
}

/// Whether the type is `application/grpc`, with or without a `+suffix`. gRPC-Web is plain HTTP.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    const GRPC: &[u8] = b"application/grpc";
    let parts = headers.get(header::CONTENT_TYPE).and_then(|value| value.as_bytes().split_at_checked(GRPC.len()));
    parts.is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(GRPC) && matches!(rest.first(), None | Some(b'+' | b';' | b' '))
    })
}

pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn minted(mode: HeaderMode, stamps: &[(Stamp, &'static str)]) -> HeaderMap {
        let entry =
            |(stamp, value): &(Stamp, &'static str)| MapEntry { key: stamp.spelling().into(), value: (*value).into() };
        let mut headers = HeaderMap::new();
        Stamps::new(stamps.iter().map(entry).collect()).mint(&mut headers, mode, "own", "claimed");
        headers
    }

    #[test]
    fn each_spelling_is_its_own_name() {
        assert!(SPELLINGS.iter().all(|(wire, name)| wire.to_lowercase() == name.as_str()));
        assert_eq!(
            (Stamp::CallerSubject.spelling(), Stamp::GrantId.spelling()),
            ("X-Aether-Caller-Subject", "X-Auth-Grant-ID")
        );
    }

    #[test]
    fn minting_keeps_the_gateways_level_and_sets_our_tenant() {
        let stamps = [(Stamp::ActorTopic, "sv::a::b"), (Stamp::WorkspaceAccess, "20"), (Stamp::Tenant, "theirs")];
        let (strict, passthrough) = (minted(HeaderMode::Strict, &stamps), minted(HeaderMode::Passthrough, &stamps));
        assert_eq!([&strict["x-auth-workspace-access"], &strict["x-auth-tenant-id"]], ["20", "own"]);
        assert_eq!([&strict["x-aether-caller-topic"], &strict["x-workspace-id"]], ["sv::a::b", "claimed"]);
        assert_eq!([&passthrough["x-auth-tenant-id"], &passthrough["x-aether-actor-topic"]], ["theirs", "sv::a::b"]);
        assert!(!strict.contains_key("x-aether-actor-topic") && !passthrough.contains_key("x-workspace-id"));
    }

    #[test]
    fn headers_named_in_connection_stay_behind() {
        let block = Bytes::from_static(b"connection:close, X-Private\nx-private:1\nte:trailers\naccept:*\n");
        let headers = crate::wire::headers::from_block(&block).unwrap();
        assert_eq!(end_to_end(&headers).map(|(name, _)| name).collect::<Vec<_>>(), ["accept"]);
    }

    #[test]
    fn grpc_web_is_not_grpc() {
        let verdict = |kind| is_grpc(&HeaderMap::from_iter([(header::CONTENT_TYPE, HeaderValue::from_static(kind))]));
        assert!(["application/grpc", "Application/GRPC+proto", "application/grpc;a=b"].into_iter().all(verdict));
        assert!(!["application/grpc-web", "application/grpc-web+proto", "application/grp"].into_iter().any(verdict));
    }

    proptest! {
        #![proptest_config(crate::flow::seeded(200))]

        #[test]
        fn no_spelling_of_an_identity_header_is_admitted(name in "(?i-u)x[-_.](auth|aether)[-_.][a-z_-]{0,12}") {
            let name = HeaderName::from_bytes(name.as_bytes()).unwrap();
            for mode in [HeaderMode::Strict, HeaderMode::Both, HeaderMode::Passthrough] {
                prop_assert!(!admits(&name, mode));
            }
        }
    }
}
