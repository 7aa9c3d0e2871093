//! Stands in for two methods of `Stream` until the link has them.

use std::task::{Context, Poll};

use crate::failure::Failure;
use crate::link::Stream;

pub trait Pending {
    async fn named(&self) -> Option<String> {
        None
    }

    fn poll_evicted(&self, _: &mut Context<'_>) -> Poll<Failure> {
        Poll::Pending
    }
}

impl Pending for Stream {}
