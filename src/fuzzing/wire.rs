//! Envelopes, header blocks, WebSocket records and trace headers.

use std::fmt::Debug;

use bytes::Bytes;
use http::HeaderMap;
use prost::Message;

use crate::observe::trace_id;
use crate::terminator::records::{self, MAX_RECORD, Records};
use crate::wire::{Direction, Frame, Kind, fields, headers, pb};

/// The scanner loses no byte, and a frame means the same to us as to prost, also after it is written again.
pub fn frame(input: &[u8]) {
    let Ok(scanned) = fields(input).collect::<Result<Vec<_>, _>>() else { return };
    assert_eq!(scanned.iter().flat_map(|field| field.raw).copied().collect::<Vec<_>>(), input);
    <()>::decode(input).expect("prost skips whatever we scan");

    for direction in [Direction::Up, Direction::Down] {
        let Ok(frame) = Frame::parse(&Bytes::copy_from_slice(input), direction) else { continue };
        let mut written = Vec::new();
        let bulk = frame.clone().encode_start(direction, &mut written);
        written.extend(bulk);
        assert!(written.len() <= frame.weight());
        assert_eq!(Frame::parse(&written.into(), direction).as_ref(), Ok(&frame));
        assert_eq!(frame.with_text(1, "renamed").id(), "renamed");

        let payload = scanned.iter().find(|field| Some(field.number) == frame.kind.number(direction));
        let payload = payload.and_then(|field| field.content).expect("the frame came from a field");
        match frame.kind {
            Kind::HttpRequest => agree(&frame, payload, |m: &mut pb::ProxyHttpRequest| (&m.request_id, &mut m.body)),
            Kind::HttpResponse => agree(&frame, payload, |m: &mut pb::ProxyHttpResponse| (&m.request_id, &mut m.body)),
            Kind::HttpChunk => agree(&frame, payload, |m: &mut pb::ProxyHttpBodyChunk| (&m.request_id, &mut m.data)),
            Kind::TunnelData => agree(&frame, payload, |m: &mut pb::TunnelData| (&m.tunnel_id, &mut m.data)),
            _ => {}
        }
    }
}

fn agree<M: Message + Default + PartialEq + Debug>(
    frame: &Frame,
    payload: &[u8],
    id_and_bulk: fn(&mut M) -> (&String, &mut Bytes),
) {
    let ours = frame.decode::<M>().ok();
    let theirs = M::decode(payload).ok().map(|mut whole| {
        let (id, bulk) = id_and_bulk(&mut whole);
        assert_eq!((frame.id(), &frame.data), (id.as_str(), &std::mem::take(bulk)));
        whole
    });
    assert_eq!(ours, theirs);
}

/// Headers survive a round trip, cannot hold a line break, and have a stock form that Aether can carry.
pub fn header_block(input: &[u8]) {
    let parse = |block: Bytes| headers::from_block(&block).ok();
    let Some(map): Option<HeaderMap> = parse(Bytes::copy_from_slice(input)) else { return };
    assert_eq!(map.len(), input.iter().filter(|byte| **byte == b'\n').count());
    assert!(!input.contains(&b'\r') && !input.contains(&0));
    assert_eq!(parse(headers::to_block(&map)).as_ref(), Some(&map));

    let entries = headers::to_map(&map);
    for (index, entry) in entries.iter().enumerate() {
        assert!(entries[..index].iter().all(|earlier| earlier.key != entry.key), "a map keeps one value for a key");
        str::from_utf8(&entry.value).expect("a protobuf string is UTF-8");
        assert!(map.contains_key(headers::from_entry(entry).expect("we read what we write").0));
    }
}

/// However the stream is cut, its records and what is pending add up to it.
pub fn records(input: &[u8]) {
    let Some((&cut, stream)) = input.split_first() else { return };
    let (mut reader, mut rebuilt) = (Records::default(), Vec::new());
    let next_length = |done: usize| stream[done..].first_chunk().map(|prefix| u32::from_be_bytes(*prefix) as usize);
    for piece in stream.chunks(usize::from(cut) + 1) {
        reader.push(piece);
        while let Some(record) = reader.pop().transpose() {
            let Ok(record) = record else { return assert!(next_length(rebuilt.len()) > Some(MAX_RECORD)) };
            rebuilt.extend(records::encode(None, &record));
            assert!(stream.starts_with(&rebuilt));
        }
    }
    assert_eq!(rebuilt.len() + reader.pending(), stream.len());
    assert!(next_length(rebuilt.len()).is_none_or(|length| reader.pending() < 4 + length), "a whole record was left");
}

/// Agrees with W3C's grammar, read by position.
pub fn traceparent(input: &[u8]) {
    const SHAPE: &[u8] = b"xx-xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx-xxxxxxxxxxxxxxxx-xx";
    let fits =
        |(shape, byte): (&u8, u8)| if *shape == b'-' { byte == b'-' } else { b"0123456789abcdef".contains(&byte) };
    let expected = str::from_utf8(input).ok().map(str::trim).filter(|text| {
        text.len() >= SHAPE.len()
            && SHAPE.iter().zip(text.bytes()).all(fits)
            && text.as_bytes().get(SHAPE.len()).is_none_or(|next| *next == b'-')
            && !text.starts_with("ff")
            && text[3..35] != "0".repeat(32)
    });
    assert_eq!(trace_id(input), expected.map(|text| &text[3..35]));
}
