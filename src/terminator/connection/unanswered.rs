//! Why a connection brought no response.

use std::error::Error;
use std::io;

use http::Request;

use crate::context::buffers_full;
use crate::failure::{Failure, FailureKind, with_causes};
use crate::terminator::upload::Upload;

const CERTIFICATE_REMEDY: &str = "; set tls.cert_file and key_file to a client certificate that it trusts";

pub enum Unanswered {
    /// The backend has certainly not run it, and it can be sent again.
    NotRun(Box<Request<Upload>>, Failure),
    /// The connection ended. It may have been closed before the request reached it, or after.
    Closed(Failure),
    Failed(Failure),
}

impl Unanswered {
    pub fn into_failure(self) -> Failure {
        match self {
            Self::NotRun(_, failure) | Self::Closed(failure) | Self::Failed(failure) => failure,
        }
    }
}

/// A failure of our own that a library has wrapped: that of the upload, or a lack of memory.
pub fn own_failure(error: &(dyn Error + 'static)) -> Option<Failure> {
    std::iter::successors(Some(error), |error| (*error).source()).find_map(|error| {
        let io = error.downcast_ref::<io::Error>().or_else(|| error.downcast_ref::<h2::Error>()?.get_io());
        let lacks_memory = io.is_some_and(|io| io.kind() == io::ErrorKind::OutOfMemory);
        error.downcast_ref::<Failure>().cloned().or_else(|| lacks_memory.then(buffers_full))
    })
}

/// `what` is what the backend did, such as `did not answer`.
pub fn backend_failure(what: &str, error: &(dyn Error + 'static)) -> Failure {
    own_failure(error).unwrap_or_else(|| {
        let causes = with_causes(error);
        let remedy = if refuses_certificate(&causes) { CERTIFICATE_REMEDY } else { "" };
        FailureKind::UpstreamReset.because(format!("the backend {what}: {causes}{remedy}"))
    })
}

/// In TLS 1.3 the refusal comes after the handshake. Of that error, h2 keeps only the text.
fn refuses_certificate(causes: &str) -> bool {
    causes
        .split_once("received fatal alert: ")
        .is_some_and(|(_, alert)| alert.contains("Certificate") || alert.contains("UnknownCA"))
}

pub fn cut_short(error: &(dyn Error + 'static)) -> Failure {
    own_failure(error).unwrap_or_else(|| crate::link::body::cut_short(error))
}

#[cfg(test)]
mod tests {
    use rustls::AlertDescription::{BadCertificate, CertificateRequired, InternalError, UnknownCA};

    use super::*;

    #[test]
    fn an_alert_about_our_certificate_names_the_keys_to_set() {
        let names_keys = |alert| {
            let error = io::Error::new(io::ErrorKind::InvalidData, rustls::Error::AlertReceived(alert));
            backend_failure("did not answer", &error).reason.contains("tls.cert_file")
        };
        assert_eq!(
            [CertificateRequired, BadCertificate, UnknownCA, InternalError].map(names_keys),
            [true, true, true, false]
        );
    }
}
