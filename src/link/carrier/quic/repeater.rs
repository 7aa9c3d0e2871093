//! Sends small frames twice on a long path that loses packets. A loss then costs a moment, and not a round trip.

use std::time::Duration;

use bytes::{Buf, Bytes};
use quinn::Connection;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::datagrams;
use super::record::{Encoded, Mark};

/// A copy must fit into one packet.
const LARGEST: usize = 1500;
/// It keeps the copy out of the original's packet.
const DELAY: Duration = Duration::from_millis(3);
const MOST_WAITING: usize = 16;
/// On a shorter path, sending again after a loss is quick enough.
const LONG_PATH: Duration = Duration::from_millis(10);
/// A path that is this much slower than at its best has a queue, to which copies would only add.
const QUEUED: f64 = 1.25;
const LOSS_REMEMBERED: Duration = Duration::from_secs(30);
const BETWEEN_LOOKS: Duration = Duration::from_millis(100);

pub struct Repeater {
    connection: Connection,
    waiting: mpsc::Sender<(Instant, Bytes)>,
    losses: Losses,
    next_look: Instant,
    is_worth_it: bool,
}

#[derive(Default)]
struct Losses {
    packets: u64,
    last: Option<Instant>,
}

impl Losses {
    fn call_for_copies(&mut self, packets: u64, rtt: Duration, least_rtt: Duration, now: Instant) -> bool {
        if packets > self.packets {
            *self = Self { packets, last: Some(now) };
        }
        let is_lossy = self.last.is_some_and(|last| now < last + LOSS_REMEMBERED);
        is_lossy && least_rtt >= LONG_PATH && rtt <= least_rtt.mul_f64(QUEUED)
    }
}

impl Repeater {
    pub fn new(connection: Connection) -> Self {
        let (waiting, mut copies) = mpsc::channel(MOST_WAITING);
        let sender = connection.clone();
        tokio::spawn(async move {
            while let Some((due, copy)) = copies.recv().await {
                sleep_until(due).await;
                // It fails if the copy is larger than the path's packets.
                let _ = sender.send_datagram(copy);
            }
        });
        Self { connection, waiting, losses: Losses::default(), next_look: Instant::now(), is_worth_it: false }
    }

    /// `record` takes its stream to `mark`.
    pub fn offer(&mut self, mark: Mark, record: &Encoded) {
        let now = Instant::now();
        if now >= self.next_look {
            let path = self.connection.stats().path;
            self.is_worth_it = self.losses.call_for_copies(path.lost_packets, path.rtt, path.min_rtt, now);
            self.next_look = now + BETWEEN_LOOKS;
        }
        if self.is_worth_it
            && record.remaining() <= LARGEST
            && let Ok(place) = self.waiting.try_reserve()
        {
            place.send((now + DELAY, datagrams::copy(mark, record)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_recent_loss_on_a_long_path_without_a_queue_calls_for_copies() {
        let (mut losses, start, ms) = (Losses::default(), Instant::now(), Duration::from_millis);
        for (second, packets, rtt, least_rtt, expected) in [
            (0, 0, 50, 50, false),
            (1, 1, 55, 50, true),
            (2, 2, 80, 50, false),
            (3, 3, 2, 2, false),
            (30, 3, 50, 50, true),
            (40, 3, 50, 50, false),
        ] {
            let now = start + Duration::from_secs(second);
            assert_eq!(losses.call_for_copies(packets, ms(rtt), ms(least_rtt), now), expected, "at {second} s");
        }
    }
}
