use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType, date_time_ymd};

use super::*;

const HOME_ID: &str = "spiffe://home.org/gateway";
const PARTNER_ID: &str = "spiffe://partner.org/gateway";

struct Ca(CertifiedIssuer<'static, KeyPair>);

impl Ca {
    fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn roots(&self) -> Roots {
        roots_of(&[self.0.der()])
    }

    fn issue(&self, hosts: &[&str], uris: &[&str]) -> CertificateDer<'static> {
        let mut params = CertificateParams::default();
        params.subject_alt_names.extend(hosts.iter().map(|host| SanType::DnsName((*host).try_into().unwrap())));
        params.subject_alt_names.extend(uris.iter().map(|uri| SanType::URI((*uri).try_into().unwrap())));
        params.signed_by(&KeyPair::generate().unwrap(), &self.0).unwrap().der().clone()
    }
}

fn roots_of(certificates: &[&CertificateDer<'static>]) -> Roots {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates.iter().copied().cloned());
    Arc::new(roots)
}

fn self_signed(hosts: &[&str], years: std::ops::Range<i32>, is_ca: IsCa) -> CertificateDer<'static> {
    let mut params = CertificateParams::new(hosts.iter().map(|host| host.to_string()).collect::<Vec<_>>()).unwrap();
    params.distinguished_name.push(DnType::CommonName, "appliance");
    params.is_ca = is_ca;
    params.not_before = date_time_ymd(years.start, 1, 1);
    params.not_after = date_time_ymd(years.end, 1, 1);
    params.self_signed(&KeyPair::generate().unwrap()).unwrap().der().clone()
}

fn accepts(expected: &Expectations, leaf: &CertificateDer<'_>, name: &str) -> bool {
    expected.check(leaf, &[], &name.try_into().unwrap(), UnixTime::now()).is_ok()
}

#[test]
fn a_self_signed_certificate_is_trusted_only_as_its_own_root_in_date_and_by_name() {
    for is_ca in [IsCa::NoCa, IsCa::Ca(BasicConstraints::Unconstrained)] {
        let [good, stranger, expired, early] =
            [2000..4000, 2000..4000, 2000..2001, 3000..4000].map(|years| self_signed(&["gateway"], years, is_ca));
        let nameless = self_signed(&[], 2000..4000, is_ca);
        let expected = Expectations::by_name(Trust::Roots(roots_of(&[&good, &expired, &early, &nameless])));
        assert!(accepts(&expected, &good, "gateway") && accepts(&expected, &nameless, "appliance"));
        for (leaf, name) in [
            (&good, "other"),
            (&good, "appliance"),
            (&nameless, "gateway"),
            (&stranger, "gateway"),
            (&expired, "gateway"),
            (&early, "gateway"),
        ] {
            assert!(!accepts(&expected, leaf, name), "{name}");
        }
    }
}

#[test]
fn only_its_own_domain_vouches_for_a_spiffe_id() {
    let [system, home, partner] = ["system", "home", "partner"].map(Ca::new);
    let by_domain = [("home.org".into(), home.roots()), ("partner.org".into(), partner.roots())].into();
    let bundles = Bundles { home: "home.org".into(), by_domain };
    let expecting = |id: &str, bundles: Option<&Bundles>| Expectations {
        trust: Trust::Ambient { system: system.roots(), bundles: bundles.cloned() },
        check_name: false,
        allowed_sans: vec![id.into()],
        spki_pins: Vec::new(),
    };
    for (id, owner) in [(HOME_ID, &home), (PARTNER_ID, &partner)] {
        for ca in [&system, &home, &partner] {
            let takes = |leaf| accepts(&expecting(id, Some(&bundles)), &leaf, "gateway");
            assert_eq!(takes(ca.issue(&[], &[id])), std::ptr::eq(ca, owner), "{id}");
            assert!(!takes(ca.issue(&[], &[HOME_ID, PARTNER_ID])), "two IDs");
            assert!(!takes(ca.issue(&[id], &[])), "an ID in the place of a host");
            assert!(!accepts(&expecting(id, None), &ca.issue(&[], &[id]), "gateway"), "no bundle");
        }
    }

    let by_host = Expectations::by_name(Trust::Ambient { system: system.roots(), bundles: Some(bundles) });
    let takes = |ca: &Ca, uris: &[&str]| accepts(&by_host, &ca.issue(&["gateway"], uris), "gateway");
    assert!(takes(&system, &[]) && takes(&home, &[]) && takes(&home, &[HOME_ID]));
    assert!(!takes(&system, &[HOME_ID]) && !takes(&partner, &[]) && !takes(&partner, &[PARTNER_ID]));
}

#[test]
fn a_node_knows_its_gateway_whatever_its_clock_says() {
    let [own, other] = ["own", "other"].map(Ca::new);
    let trust = Trust::PinnedCa(Facts::of(own.0.der()).unwrap().public_key);
    let expected = Expectations { check_name: false, ..Expectations::by_name(trust) };
    for seconds in [0, 1 << 40] {
        let now = UnixTime::since_unix_epoch(Duration::from_secs(seconds));
        let takes = |ca: &Ca| {
            let sent = [own.0.der().clone(), ca.0.der().clone()];
            expected.check(&ca.issue(&[], &[]), &sent, &"gateway".try_into().unwrap(), now).is_ok()
        };
        assert!(takes(&own) && !takes(&other));
    }
}
