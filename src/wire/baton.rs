//! Passes a stream of frames from one connection to the next, with none lost, repeated or out of order.

use std::task::{Poll, ready};
use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use tokio::sync::oneshot;

/// How long the old connection may take to deliver what it holds, which on a slow path is megabytes. One that has died
/// is noticed much sooner, by its pings.
pub const LONGEST_PASSING: Duration = Duration::from_secs(15 * 60);

/// Gives a connection its stream. If it is dropped instead, that connection gets nothing.
pub struct Hand<T>(oneshot::Sender<BoxStream<'static, T>>);

/// Takes the stream away from the connection that has it.
pub struct Baton<T>(oneshot::Sender<Hand<T>>);

impl<T> Hand<T> {
    /// If the connection has gone, the stream goes with it.
    pub fn give(self, source: BoxStream<'static, T>) {
        let _ = self.0.send(source);
    }
}

impl<T> Baton<T> {
    /// It takes effect when the old connection asks for its next item. That one then sees the stream end.
    pub fn pass_to(self, next: Hand<T>) {
        let _ = self.0.send(next);
    }
}

/// What one connection reads: the items of the source, from when it is given until it is passed on.
pub fn turn<T: 'static>() -> (Hand<T>, Baton<T>, BoxStream<'static, T>) {
    let (hand, given) = oneshot::channel();
    let (baton, passed) = oneshot::channel::<Hand<T>>();
    let mut given = Some(given);
    let mut passed = passed.fuse();
    let mut source: Option<BoxStream<'static, T>> = None;
    let items = stream::poll_fn(move |cx| {
        if let Some(waiting) = &mut given {
            source = ready!(waiting.poll_unpin(cx)).ok();
            given = None;
        }
        if let Poll::Ready(Ok(next)) = passed.poll_unpin(cx)
            && let Some(source) = source.take()
        {
            next.give(source);
        }
        source.as_mut().map_or(Poll::Ready(None), |source| source.poll_next_unpin(cx))
    });
    (Hand(hand), Baton(baton), items.boxed())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_second_goes_on_where_the_first_has_stopped() {
        let (hand, baton, mut first) = turn();
        let (next_hand, _, mut second) = turn();
        hand.give(stream::iter(1..=3).boxed());
        assert_eq!(first.next().now_or_never(), Some(Some(1)));
        baton.pass_to(next_hand);
        assert_eq!(second.next().now_or_never(), None, "the first may still be writing");
        assert_eq!(first.next().now_or_never(), Some(None));
        assert_eq!(second.collect::<Vec<_>>().now_or_never(), Some(vec![2, 3]));
    }
}
