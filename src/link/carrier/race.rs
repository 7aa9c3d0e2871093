//! Tries several things in order, without waiting long for any (as RFC 8305 does).

use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep_until};

const REPEAT_AFTER: Duration = Duration::from_secs(1);

pub struct Race<T, E> {
    /// `None` if all have failed.
    pub winner: Option<T>,
    /// In the order of the runners.
    pub failures: Vec<E>,
}

/// Each runner starts `stagger` after the one before, or as soon as one fails.
///
/// A runner whose failure `may_pass` starts again while others are silent, so that they do not hide its recovery.
pub async fn race<'a, R: Copy + Send + Sync, T: Send + 'a, E: Send + 'a>(
    runners: &[R],
    stagger: Duration,
    run: impl Fn(R) -> BoxFuture<'a, Result<T, E>>,
    may_pass: fn(&E) -> bool,
) -> Race<T, E> {
    let start = |place: usize, at: Option<Instant>| {
        let running = run(runners[place]);
        async move {
            if let Some(at) = at {
                sleep_until(at).await;
            }
            (place, running.await)
        }
        .boxed()
    };
    let mut failures: Vec<Option<E>> = runners.iter().map(|_| None).collect();
    let mut running = FuturesUnordered::new();
    let mut started = 0;
    let mut next_start = Instant::now();
    let mut winner = None;
    while winner.is_none() && failures.iter().any(Option::is_none) {
        if started < runners.len() && next_start <= Instant::now() {
            running.push(start(started, None));
            started += 1;
            next_start = Instant::now() + stagger;
        }
        tokio::select! {
            biased;
            Some((place, outcome)) = running.next() => match outcome {
                Ok(won) => {
                    failures[place] = None;
                    winner = Some(won);
                }
                Err(failure) => {
                    if may_pass(&failure) {
                        running.push(start(place, Some(Instant::now() + REPEAT_AFTER)));
                    }
                    if failures[place].replace(failure).is_none() {
                        next_start = Instant::now();
                    }
                }
            },
            () = sleep_until(next_start), if started < runners.len() => {}
        }
    }
    Race { winner, failures: failures.into_iter().flatten().collect() }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use tokio::time::sleep;

    use super::*;

    const STAGGER: Duration = Duration::from_millis(500);

    /// Each runner takes so many milliseconds, and then wins or fails. Returns the winner's time, and the race's.
    async fn outcome(runners: &[(u64, bool)]) -> (Option<u64>, u128) {
        let run = |(millis, wins)| {
            async move {
                sleep(Duration::from_millis(millis)).await;
                if wins { Ok(millis) } else { Err(()) }
            }
            .boxed()
        };
        let start = Instant::now();
        (race(runners, STAGGER, run, |()| false).await.winner, start.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_first_wins_a_silent_one_costs_the_stagger_and_a_failed_one_nothing() {
        assert_eq!(outcome(&[(499, true), (1, true)]).await, (Some(499), 499));
        assert_eq!(outcome(&[(9000, true), (1, true)]).await, (Some(1), 501));
        assert_eq!(outcome(&[(5, false), (1, true)]).await, (Some(1), 6));
        assert_eq!(outcome(&[(700, false), (1, false)]).await, (None, 700));
        assert_eq!(outcome(&[]).await, (None, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn one_that_recovers_does_not_wait_for_a_silent_one() {
        let tries = AtomicUsize::new(0);
        let run = |is_silent| match is_silent {
            true => std::future::pending().boxed(),
            false => async { if tries.fetch_add(1, Relaxed) < 2 { Err(()) } else { Ok(()) } }.boxed(),
        };
        let start = Instant::now();
        assert!(race(&[true, false], STAGGER, run, |()| true).await.failures.is_empty());
        assert_eq!(start.elapsed(), STAGGER + 2 * REPEAT_AFTER);
    }
}
