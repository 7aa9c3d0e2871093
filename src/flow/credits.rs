//! Tunnel credit with stock peers, who disagree on what a credit is.
//!
//! | Peer                    | Starts with | Spends       | Grants              |
//! |-------------------------|-------------|--------------|---------------------|
//! | Go SDK                  | 16          | one a frame  | bytes               |
//! | TypeScript SDK          | 16          | one a frame  | 16 for each 256 KiB |
//! | Python SDK, Go sidecar  | 1 MiB       | one a byte   | bytes               |

const BYTE_WINDOW: u64 = 1 << 20;
const FRAME_WINDOW: u64 = 16;
/// What one TypeScript credit stands for.
const TYPESCRIPT_UNIT: u64 = (256 << 10) / FRAME_WINDOW;
/// The others never grant less at once.
const LEAST_BYTE_GRANT: u32 = 32 << 10;

/// How much a stock peer lets us send.
#[derive(Debug, Default)]
pub struct Allowance {
    sent: u64,
    granted: u64,
    grants_bytes: bool,
}

impl Allowance {
    pub fn available(&self) -> u64 {
        (BYTE_WINDOW + self.granted).saturating_sub(self.sent)
    }

    pub fn spend(&mut self, bytes: u64) {
        self.sent += bytes;
    }

    pub fn add(&mut self, credits: u32) {
        let as_typescript = u64::from(credits) * TYPESCRIPT_UNIT;
        self.grants_bytes |= credits >= LEAST_BYTE_GRANT
            || !u64::from(credits).is_multiple_of(FRAME_WINDOW)
            || self.granted + as_typescript > self.sent;
        self.granted += if self.grants_bytes { credits.into() } else { as_typescript };
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Unit {
    /// Granted in frames, which is safe for everyone, until the peer shows which it counts.
    Undecided,
    /// It stopped at exactly its byte limit. If it does so again after one more credit, it counts bytes.
    Suspected,
    Frames,
    Bytes,
}

#[derive(Debug, Default, Clone, Copy)]
struct Tally {
    frames: u64,
    bytes: u64,
}

/// What to grant a stock peer as its data is consumed.
#[derive(Debug)]
pub struct Grants {
    unit: Unit,
    datagrams: bool,
    received: Tally,
    consumed: Tally,
    granted: u64,
    frames_at_last_grant: u64,
    /// Credits taken back from a Go caller; see [`Grants::next`].
    withdrawn: u64,
}

impl Grants {
    pub fn for_any_sdk() -> Self {
        Self::new(Unit::Undecided, false)
    }

    pub fn in_bytes() -> Self {
        Self::new(Unit::Bytes, false)
    }

    /// Python would cut a datagram at the end of its credit, so it never gets near it.
    pub fn for_datagrams() -> Self {
        Self::new(Unit::Bytes, true)
    }

    fn new(unit: Unit, datagrams: bool) -> Self {
        let (received, consumed) = Default::default();
        Self { unit, datagrams, received, consumed, granted: 0, frames_at_last_grant: 0, withdrawn: 0 }
    }

    pub fn receive(&mut self, bytes: usize) {
        self.received.frames += 1;
        self.received.bytes += bytes as u64;
        if matches!(self.unit, Unit::Frames | Unit::Bytes) {
            return;
        }
        let byte_limit = BYTE_WINDOW + self.granted;
        self.unit = match self.unit {
            _ if self.received.frames > FRAME_WINDOW + self.granted => Unit::Bytes,
            _ if self.received.bytes > byte_limit => Unit::Frames,
            Unit::Suspected => Unit::Bytes,
            _ if self.received.bytes == byte_limit => Unit::Suspected,
            undecided => undecided,
        };
    }

    pub fn consume(&mut self, bytes: usize) {
        self.consumed.frames += 1;
        self.consumed.bytes += bytes as u64;
    }

    /// The credits to send now, if any.
    pub fn next(&mut self) -> Option<u32> {
        let frames_since = self.consumed.frames - self.frames_at_last_grant;
        let caught_up = self.consumed.frames == self.received.frames;
        let has_frame_credit = self.received.frames < FRAME_WINDOW + self.granted;
        let due = match self.unit {
            Unit::Suspected => u64::from(self.received.bytes == BYTE_WINDOW + self.granted),
            // Near the byte limit, hold it still for as long as that starves nobody, to see who stops there.
            Unit::Undecided if self.received.bytes >= BYTE_WINDOW && has_frame_credit => 0,
            Unit::Undecided | Unit::Frames if caught_up || frames_since >= FRAME_WINDOW / 2 => {
                self.consumed.frames.saturating_sub(self.granted)
            }
            Unit::Undecided | Unit::Frames => 0,
            Unit::Bytes => {
                let owed = self.consumed.bytes.saturating_sub(self.granted);
                if caught_up || owed >= BYTE_WINDOW / 8 || frames_since >= FRAME_WINDOW / 2 { owed } else { 0 }
            }
        };
        if due > 0 {
            let credits = due.min(1 << 28);
            self.granted += credits;
            self.frames_at_last_grant = self.consumed.frames;
            return Some(credits as u32);
        }
        // Go sums credits in a signed 32-bit counter, which byte grants would overflow. It reads this as negative.
        if self.datagrams && self.granted > self.received.frames + self.withdrawn + (1 << 30) {
            self.withdrawn += 1 << 29;
            return Some((1u32 << 29).wrapping_neg());
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::prelude::*;

    use super::*;
    use crate::flow::seeded;

    /// Sends `writes` as an SDK would, with grants and frames delayed at random. Returns the most that was queued.
    fn upload(counts_bytes: bool, writes: &[usize], seed: u64) -> Tally {
        let (mut grants, mut dice) = (Grants::for_any_sdk(), fastrand::Rng::with_seed(seed));
        let (mut credit, largest) = if counts_bytes { (BYTE_WINDOW, 256 << 10) } else { (FRAME_WINDOW, 32 << 10) };
        let mut writes: VecDeque<usize> = writes.iter().copied().collect();
        let (mut outward, mut queue, mut homeward) = (VecDeque::new(), VecDeque::new(), VecDeque::new());
        let (mut peak, mut steps) = (Tally::default(), 0);
        while !writes.is_empty() {
            steps += 1;
            assert!(steps < 200_000, "it crawls: {grants:?}");
            assert!(credit > 0 || outward.len() + queue.len() + homeward.len() > 0, "stalled: {grants:?}");
            match dice.u8(0..4) {
                0 if credit > 0 => {
                    let size = writes[0].min(largest).min(if counts_bytes { credit as usize } else { usize::MAX });
                    credit -= if counts_bytes { size as u64 } else { 1 };
                    writes[0] -= size;
                    writes.pop_front_if(|left| *left == 0);
                    outward.push_back(size);
                }
                1 if !outward.is_empty() => {
                    queue.extend(outward.pop_front().inspect(|size| grants.receive(*size)));
                }
                2 if dice.bool() && !queue.is_empty() => grants.consume(queue.pop_front().unwrap()),
                3 => credit += homeward.pop_front().map_or(0, u64::from),
                _ => {}
            }
            homeward.extend(grants.next());
            peak.frames = peak.frames.max(queue.len() as u64);
            peak.bytes = peak.bytes.max(queue.iter().sum::<usize>() as u64);
        }
        peak
    }

    fn writes() -> impl Strategy<Value = Vec<usize>> {
        let size = prop_oneof![2..100usize, Just(32 << 10), Just(256 << 10), 2..400_000usize];
        prop::collection::vec(size, 1..150)
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn a_caller_that_counts_bytes_finishes_within_its_window(writes in writes(), seed: u64) {
            prop_assert!(upload(true, &writes, seed).bytes <= BYTE_WINDOW + 1024);
        }

        #[test]
        fn a_caller_that_counts_frames_finishes_within_its_window(writes in writes(), seed: u64) {
            prop_assert!(upload(false, &writes, seed).frames <= FRAME_WINDOW + 1);
        }

        #[test]
        fn a_download_never_stalls_or_overruns(typescript: bool, sizes in prop::collection::vec(1..131_072u64, 200)) {
            let (mut allowance, mut unacked) = (Allowance::default(), 0);
            for size in sizes {
                prop_assert!(allowance.available() > BYTE_WINDOW / 2);
                prop_assert_eq!(allowance.available(), BYTE_WINDOW - unacked);
                allowance.spend(size);
                unacked += size;
                if typescript && unacked >= 256 << 10 {
                    allowance.add(16);
                    unacked -= 256 << 10;
                } else if !typescript && unacked >= 32 << 10 {
                    allowance.add(std::mem::take(&mut unacked) as u32);
                }
            }
        }
    }

    #[test]
    fn a_small_byte_grant_is_not_taken_for_typescript() {
        let mut allowance = Allowance::default();
        allowance.spend(64);
        allowance.add(64);
        assert_eq!(allowance.available(), BYTE_WINDOW);
    }

    #[test]
    fn a_go_callers_counter_survives_gigabytes_of_datagrams() {
        let (mut grants, mut counter) = (Grants::for_datagrams(), 16i32);
        for _ in 0..200_000 {
            assert!(counter > 0);
            counter -= 1;
            grants.receive(32 << 10);
            grants.consume(32 << 10);
            while let Some(credits) = grants.next() {
                counter = counter.wrapping_add(credits.cast_signed());
            }
        }
    }
}
