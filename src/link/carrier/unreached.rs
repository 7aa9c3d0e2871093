//! Why no way led to the gateway.

use std::fmt::Display;

use super::proxy::Refusal;
use crate::policy::GatewayAddress;

#[derive(Default)]
pub struct Unreached {
    pub reason: String,
    /// Each one led to a server whose certificate is not of the pinned CA.
    pub is_of_another_ca: bool,
    /// A proxy turned our password down.
    pub is_wrong_login: bool,
    /// No server answered, which may change at any moment.
    pub(super) is_unanswered: bool,
}

impl Unreached {
    pub(super) fn unanswered(reason: String) -> Self {
        Self { reason, is_unanswered: true, ..Self::default() }
    }

    pub(super) fn refused(address: &GatewayAddress, cause: impl Display) -> Self {
        Self { reason: format!("{address}: {cause}"), ..Self::default() }
    }

    pub(super) fn by_proxy(address: &GatewayAddress, refusal: &Refusal) -> Self {
        Self { is_wrong_login: refusal.is_wrong_login, ..Self::refused(address, refusal) }
    }

    pub(super) fn cannot_connect(address: &GatewayAddress, cause: impl Display) -> Self {
        Self::unanswered(format!("cannot connect to {address}: {cause}"))
    }

    pub(super) fn all(failures: Vec<Self>) -> Self {
        Self {
            is_of_another_ca: !failures.is_empty() && failures.iter().all(|failure| failure.is_of_another_ca),
            is_wrong_login: failures.iter().any(|failure| failure.is_wrong_login),
            is_unanswered: failures.iter().all(|failure| failure.is_unanswered),
            reason: failures.into_iter().map(|failure| failure.reason).collect::<Vec<_>>().join("; "),
        }
    }

    /// Of the IP addresses of one name, the one that came furthest says the most.
    pub(super) fn furthest(failures: Vec<Self>) -> Option<Self> {
        let is_of_another_ca = failures.iter().all(|failure| failure.is_of_another_ca);
        let furthest = failures.into_iter().min_by_key(|failure| failure.is_unanswered)?;
        Some(Self { is_of_another_ca, ..furthest })
    }
}
