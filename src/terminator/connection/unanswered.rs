//! Why a connection brought no response.

use std::error::Error;
use std::io;

use http::Request;

use crate::context::buffers_full;
use crate::failure::{Failure, FailureKind, with_causes};
use crate::terminator::upload::Upload;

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
    own_failure(error)
        .unwrap_or_else(|| FailureKind::UpstreamReset.because(format!("the backend {what}: {}", with_causes(error))))
}

pub fn cut_short(error: &(dyn Error + 'static)) -> Failure {
    own_failure(error).unwrap_or_else(|| crate::link::body::cut_short(error))
}
