//! Writes the frames of a session to several streams. Small ones pass the bulk of other exchanges.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, ready};

use bytes::Buf;
use futures_util::{Stream, StreamExt};
use tokio::time::Instant;
use tonic::Status;

use super::placement::{Place, Placement};
use super::record::{self, Encoded, Mark, SMALL, STREAMS};
use crate::limits::{Claim, Portion};
use crate::wire::{Direction, Frame, Kind, SLACK, WITHDRAWAL};

/// Bulk gets a turn after this many bytes of small frames.
const SMALL_TURN: usize = 128 << 10;

/// A stream to write to.
pub trait Outlet {
    fn poll_write(&mut self, cx: &mut Context<'_>, bytes: &[u8], is_small: bool) -> Poll<io::Result<usize>>;
}

/// Is shown each envelope, with the mark that it takes its stream to.
pub type Repeat = Box<dyn FnMut(Mark, &Encoded) + Send>;

struct Waiting {
    bytes: Encoded,
    /// A note is written only after what it waits for, or its stream could use up the window that this needs.
    awaits: Option<Mark>,
    weight: usize,
}

impl Waiting {
    fn is_large(&self) -> bool {
        self.weight > SMALL
    }
}

pub struct Spread<W> {
    streams: Vec<(W, VecDeque<Waiting>)>,
    direction: Direction,
    placement: Placement,
    repeat: Repeat,
    /// Of all that waits here.
    weight: usize,
    /// A frame is taken from the source before the last is written only while there is room here.
    room: Portion,
    claim: Claim,
    /// The stream whose turn it is. Large frames leave one at a time, since the reader sets room aside for each.
    large_turn: usize,
    small_turn: usize,
    small_run: usize,
}

impl<W: Outlet> Spread<W> {
    /// There must be [`STREAMS`] of them.
    pub fn new(streams: Vec<W>, direction: Direction, room: Portion, repeat: Repeat) -> Self {
        Self {
            streams: streams.into_iter().map(|stream| (stream, VecDeque::new())).collect(),
            direction,
            placement: Placement::new(Instant::now()),
            repeat,
            weight: 0,
            claim: room.claim(0),
            room,
            large_turn: 0,
            small_turn: 0,
            small_run: 0,
        }
    }

    /// Writes every frame and then the end, and returns the status that the source ended with.
    ///
    /// `report` is told, after each attempt to write, whether any byte was taken and whether any is left.
    pub async fn run(
        &mut self,
        mut frames: impl Stream<Item = Result<Frame, Status>> + Unpin,
        mut report: impl FnMut(bool, bool),
    ) -> io::Result<Result<(), Status>> {
        let mut ending = None;
        poll_fn(|cx| {
            loop {
                let has_moved = self.write(cx)?;
                report(has_moved, self.weight > 0);
                if ending.is_some() {
                    return if self.weight == 0 { Poll::Ready(Ok::<_, io::Error>(())) } else { Poll::Pending };
                }
                if !self.may_take_more() {
                    return Poll::Pending;
                }
                match ready!(frames.poll_next_unpin(cx)).transpose() {
                    Ok(Some(frame)) => self.push(frame),
                    ended => {
                        ending = Some(ended.map(drop));
                        let place = self.placement.place_behind_all();
                        self.queue(place, record::end(), SLACK);
                    }
                }
            }
        })
        .await?;
        Ok(ending.unwrap_or(Ok(())))
    }

    pub fn streams(&mut self) -> impl Iterator<Item = &mut W> {
        self.streams.iter_mut().map(|(stream, _)| stream)
    }

    /// The source answers for its last frame until it is asked for the next, so only then is that one charged here.
    fn may_take_more(&mut self) -> bool {
        let uncharged = self.weight.saturating_sub(self.claim.bytes());
        let has_room =
            self.weight == 0 || (self.weight <= self.room.allowance() / 2 && self.room.has_room_for(uncharged));
        self.claim.set(if has_room { self.weight } else { self.weight - uncharged });
        has_room
    }

    fn push(&mut self, frame: Frame) {
        let weight = frame.weight() + SLACK;
        let place = match frame.kind {
            // They say that all before them has arrived.
            WITHDRAWAL | Kind::Signal if self.direction == Direction::Down => self.placement.place_behind_all(),
            kind => {
                self.placement.place(if kind.is_exchange() { frame.id() } else { "" }, weight > SMALL, Instant::now())
            }
        };
        let record = record::envelope(frame, self.direction);
        (self.repeat)(self.placement.end_of(place.stream), &record);
        self.queue(place, record, weight);
    }

    fn queue(&mut self, place: Place, bytes: Encoded, weight: usize) {
        let notes = place.after.into_iter().map(|mark| Waiting {
            bytes: record::after(mark),
            awaits: Some(mark),
            weight: SLACK,
        });
        for waiting in notes.chain([Waiting { bytes, awaits: None, weight }]) {
            self.weight += waiting.weight;
            self.streams[place.stream].1.push_back(waiting);
        }
    }

    /// Writes all that the streams take. Returns whether that was anything.
    fn write(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let mut has_moved = false;
        while self.weight > 0 {
            let is_bulks_turn = self.small_run >= SMALL_TURN;
            if !((is_bulks_turn && self.write_large(cx)?) || self.write_small(cx)? || self.write_large(cx)?) {
                break;
            }
            has_moved = true;
        }
        Ok(has_moved)
    }

    fn write_small(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        for stream in from(self.small_turn) {
            let is_ready =
                |next: &Waiting| !next.is_large() && next.awaits.is_none_or(|mark| self.placement.is_written(mark));
            if self.streams[stream].1.front().is_some_and(is_ready) {
                let written = self.write_some(stream, cx)?;
                if written > 0 {
                    self.small_turn = stream + 1;
                    self.small_run += written;
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn write_large(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let has_large = |stream: &usize| self.streams[*stream].1.front().is_some_and(Waiting::is_large);
        let Some(stream) = from(self.large_turn).find(has_large) else {
            self.small_run = 0;
            return Ok(false);
        };
        let before = self.weight;
        let has_moved = self.write_some(stream, cx)? > 0;
        self.large_turn = stream + usize::from(self.weight < before);
        if has_moved {
            self.small_run = 0;
        }
        Ok(has_moved)
    }

    /// Writes as much of a stream's first record as it takes.
    fn write_some(&mut self, stream: usize, cx: &mut Context<'_>) -> io::Result<usize> {
        let (writer, queue) = &mut self.streams[stream];
        let Some(next) = queue.front_mut() else { return Ok(0) };
        let mut written = 0;
        while next.bytes.has_remaining() {
            let Poll::Ready(taken) = writer.poll_write(cx, next.bytes.chunk(), !next.is_large())? else {
                return Ok(written);
            };
            next.bytes.advance(taken);
            written += taken;
        }
        self.weight -= next.weight;
        queue.pop_front();
        if queue.is_empty() {
            queue.shrink_to(4);
        }
        self.placement.note_written(stream);
        Ok(written)
    }
}

/// Every stream, starting with this one.
fn from(first: usize) -> impl Iterator<Item = usize> {
    (first..first + STREAMS).map(|stream| stream % STREAMS)
}
