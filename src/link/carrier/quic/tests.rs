//! Spreading and gathering, over pipes that deliver at random.

use std::collections::VecDeque;
use std::io;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use futures_util::{FutureExt, StreamExt, stream};
use proptest::prelude::*;

use super::gather::{Messages, gather};
use super::record::{Encoded, Mark, PREFIX, STREAMS};
use super::spread::{Outlet, Spread};
use super::streams::Streams;
use crate::limits::{Budget, lock};
use crate::wire::{Direction, Frame, Kind, WITHDRAWAL, pb};

/// Streams that share one window, as those of a connection do. Nothing wakes anyone: the test polls.
struct Path {
    window: usize,
    in_flight: Vec<VecDeque<u8>>,
    arrived: Vec<VecDeque<u8>>,
}

struct Writer(Arc<Mutex<Path>>, usize);

impl Outlet for Writer {
    fn poll_write(&mut self, _: &mut Context<'_>, buf: &[u8], _: bool) -> Poll<io::Result<usize>> {
        let mut path = lock(&self.0);
        let length = buf.len().min(path.window);
        path.window -= length;
        path.in_flight[self.1].extend(&buf[..length]);
        if length == 0 { Poll::Pending } else { Poll::Ready(Ok(length)) }
    }
}

fn reader(path: Arc<Mutex<Path>>, stream: usize) -> Messages {
    let mut message = Vec::new();
    let messages = stream::poll_fn(move |cx| {
        let path = &mut *lock(&path);
        loop {
            let length = |prefix: &[u8; PREFIX]| u32::from_be_bytes(prefix[1..].try_into().unwrap()) as usize;
            let missing = PREFIX + message.first_chunk().map_or(0, length) - message.len();
            if missing == 0 {
                return Poll::Ready(Some(Ok(Bytes::from(std::mem::take(&mut message)).slice(PREFIX..))));
            }
            let taken = missing.min(path.arrived[stream].len());
            if taken == 0 {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            message.extend(path.arrived[stream].drain(..taken));
            path.window += taken;
        }
    });
    messages.boxed()
}

fn chunk(exchange: usize, seq: usize, size: usize) -> Frame {
    let chunk = pb::ProxyHttpBodyChunk { request_id: exchange.to_string(), seq: seq as u32, ..Default::default() };
    Frame::new(Kind::HttpChunk, &chunk).with_data(vec![seq as u8; size].into())
}

/// What the reader gets, in order. At each step `deliver` says which streams' bytes arrive, and `pick` which
/// of the copies that have been sent. A copy can arrive any number of times.
fn carry(
    frames: &[Frame],
    window: usize,
    mut deliver: impl FnMut(usize, &VecDeque<u8>) -> bool,
    mut pick: impl FnMut(&(Mark, Bytes)) -> bool,
) -> Vec<Frame> {
    let queues = || vec![VecDeque::new(); STREAMS];
    let path = Arc::new(Mutex::new(Path { window, in_flight: queues(), arrived: queues() }));
    let budget = Budget::new(64 << 20);
    let writers = (0..STREAMS).map(|stream| Writer(path.clone(), stream)).collect();
    let copies = Arc::new(Mutex::new(Vec::new()));
    let sent = copies.clone();
    let repeat = move |mark, record: &Encoded| {
        let mut record = record.first_ref().slice(PREFIX..).chain(record.last_ref().clone());
        lock(&sent).push((mark, record.copy_to_bytes(record.remaining())));
    };
    let (arriving, mut arrived) = tokio::sync::mpsc::unbounded_channel();
    let mut spread = Spread::new(writers, Direction::Down, Streams::overtaking_room(&budget), Box::new(repeat));
    let mut writing = pin!(spread.run(stream::iter(frames.to_vec()).map(Ok), |_, _| {}).fuse());
    let readers: Vec<_> = (0..STREAMS).map(|stream| Ok(reader(path.clone(), stream))).collect();
    let mut gathered = gather(stream::iter(readers), stream::poll_fn(move |cx| arrived.poll_recv(cx)).boxed());
    let mut read = Vec::new();
    for _ in 0..20_000 {
        (&mut writing).now_or_never();
        for stream in 0..STREAMS {
            let path = &mut *lock(&path);
            if deliver(stream, &path.in_flight[stream]) {
                path.arrived[stream].append(&mut path.in_flight[stream]);
            }
        }
        for copy in lock(&copies).iter().filter(|copy| pick(copy)) {
            arriving.send(copy.clone()).unwrap();
        }
        while let Some(next) = gathered.next().now_or_never() {
            let Some(envelope) = next else { return read };
            read.push(Frame::parse(&envelope.unwrap(), Direction::Down).unwrap());
        }
    }
    panic!("it is stuck after {} of {} frames", read.len(), frames.len())
}

#[test]
fn a_small_frame_passes_bulk_that_was_sent_before_it_and_is_held_up() {
    let mut frames: Vec<_> = (0..8).map(|seq| chunk(0, seq, 250_000)).collect();
    frames.extend((1..=50).map(|exchange| chunk(exchange, 0, 100)));
    let mut steps = 0;
    let deliver = |_, in_flight: &VecDeque<u8>| {
        steps += 1;
        in_flight.len() < 20_000 || steps > 10 * STREAMS
    };
    let read = carry(&frames, 4 << 20, deliver, |_| false);
    assert_eq!(read.iter().position(|frame| frame.id() == "0"), Some(50));
}

#[test]
fn a_copy_stands_in_for_a_frame_that_is_held_up_and_that_frame_then_counts_no_more() {
    let frames = [chunk(1, 0, 100), chunk(2, 0, 100), chunk(2, 1, 100)];
    let mut steps = 0;
    let deliver = |_, _: &VecDeque<u8>| {
        steps += 1;
        steps > 10 * STREAMS
    };
    let of_second = |(_, envelope): &(Mark, Bytes)| Frame::parse(envelope, Direction::Down).unwrap().id() == "2";
    assert_eq!(carry(&frames, 4 << 20, deliver, of_second), [1, 2, 0].map(|index| frames[index].clone()));
}

proptest! {
    #![proptest_config(crate::flow::seeded(60))]

    #[test]
    fn each_exchange_keeps_its_order_and_nothing_comes_after_a_withdrawal_that_was_sent_before(
        steps in prop::collection::vec((0..40usize, prop_oneof![4 => 0..200usize, 1 => 0..40_000usize]), 0..120),
        window in 2000..100_000usize,
        seed: u64,
    ) {
        let frame = |(seq, (exchange, size)): (usize, &(usize, usize))| match exchange {
            0 => Frame::new(WITHDRAWAL, &pb::Signal { reason: seq.to_string(), ..Default::default() }),
            _ => chunk(*exchange, seq, *size),
        };
        let frames: Vec<_> = steps.iter().enumerate().map(frame).collect();
        let mut dice = fastrand::Rng::with_seed(seed);
        let mut other_dice = dice.fork();
        let read = carry(&frames, window, |_, _| dice.u8(..4) == 0, |_| other_dice.u8(..8) == 0);
        let order: Vec<_> = read.iter().map(|read| frames.iter().position(|sent| sent == read).unwrap()).collect();
        prop_assert_eq!(order.len(), frames.len());
        for (place, sent) in order.iter().enumerate() {
            let exchange = steps[*sent].0;
            let mut passed = order[place..].iter().filter(|later| *later < sent);
            prop_assert!(passed.all(|later| exchange != 0 && steps[*later].0 != exchange));
        }
    }
}

#[test]
fn a_bad_note_or_streams_that_wait_for_each_other_end_the_session() {
    let waits_for = |stream: usize| Bytes::from([&[0, stream as u8][..], &9_u64.to_be_bytes()].concat());
    let cycle = (0..STREAMS).map(|stream| waits_for((stream + 1) % STREAMS)).collect();
    for first_messages in [cycle, vec![waits_for(STREAMS)], vec![Bytes::from_static(&[0, 1, 2])]] {
        let streams =
            first_messages.into_iter().map(|message| Ok(stream::iter([Ok(message)]).chain(stream::pending()).boxed()));
        assert!(
            gather(stream::iter(streams), stream::pending().boxed()).next().now_or_never().unwrap().unwrap().is_err()
        );
    }
}
