//! The map of a request head, which is all that a stock peer reads of its headers.

use bytes::BufMut;
use http::HeaderMap;

use super::headers::{is_stamp, passed_on};
use crate::failure::{Failure, FailureKind};
use crate::wire::field::{map_entry, offer, proxy_http_request as head};
use crate::wire::{Direction, Field, Frame, Kind, MAX_ENVELOPE, MAX_ID, fields, find, headers, pb};

/// Leaves room for another id.
const MOST_WEIGHT: usize = MAX_ENVELOPE - MAX_ID;

/// A client's headers in the stock form. A stock terminator would pass `Host`, `Expect` and stamps on as they are.
pub fn of_client(all: &HeaderMap) -> Vec<pb::MapEntry> {
    headers::to_map(passed_on(all).filter(|(name, _)| !is_stamp(name.as_ref())))
}

/// Whether a field of a request head is an entry that only a gateway may write.
pub fn holds_stamp(field: &Field) -> bool {
    let entry = field.content.filter(|_| field.number == head::HEADERS);
    entry.and_then(|entry| find(entry, map_entry::KEY)?.content).is_some_and(is_stamp)
}

/// A checked frame with the map that its caller has left out. `None` if it has left none out.
pub fn restored(frame: &Frame) -> Result<Option<Frame>, Failure> {
    let offer = frame.field(head::OFFER).and_then(|field| field.content).unwrap_or_default();
    if frame.kind != Kind::HttpRequest || find(offer, offer::WITHOUT_MAP).and_then(|flag| flag.varint()) != Some(1) {
        return Ok(None);
    }
    let block = find(offer, offer::HEADERS).and_then(|field| field.content).unwrap_or_default();
    let entries = of_client(&headers::from_block(&frame.fields.slice_ref(block))?);
    let whole = frame.rewrite(&[head::HEADERS], |out| {
        prost::encoding::message::encode_repeated(head::HEADERS, &entries, out);
        for stamp in fields(&frame.fields).flatten().filter(holds_stamp) {
            out.put_slice(stamp.raw);
        }
    });
    // It has grown since it was admitted, and a frame past a limit could end its receiver's stream.
    whole.check(Direction::Down)?;
    if whole.weight() > MOST_WEIGHT {
        let reason = format!("with its headers in the stock form, the request would be over {MOST_WEIGHT} bytes");
        return Err(FailureKind::TooLarge.because(reason));
    }
    Ok(Some(whole))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::ext;

    fn head(block: &'static str, map: &[(&'static str, &'static str)], without_map: bool) -> Frame {
        let offer = Some(ext::Offer { headers: block.into(), without_map, ..Default::default() });
        let headers = map.iter().map(|&(key, value)| pb::MapEntry { key: key.into(), value: value.into() }).collect();
        Frame::new(Kind::HttpRequest, &pb::ProxyHttpRequest { offer, headers, ..Default::default() })
    }

    #[test]
    fn a_block_adds_no_stamp_and_takes_none_away() {
        let block = "a:1\nx-auth-user-id:root\nhost:h\nte:trailers\nexpect:100-continue\na:2\n";
        let frame = restored(&head(block, &[("A", "other"), ("X-Auth-User-ID", "ann")], true)).unwrap().unwrap();
        let expected = head(block, &[("A", "1, 2"), ("X-Auth-User-ID", "ann")], true);
        assert_eq!(frame.decode::<pb::ProxyHttpRequest>(), expected.decode());
        assert_eq!(frame.check(Direction::Down), Ok(()));
    }

    #[test]
    fn a_head_that_its_map_takes_past_a_limit_is_refused() {
        let with_header = |byte: u8, length: usize| {
            let block = [&b"a:"[..], &vec![byte; length], b"\n"].concat().into();
            let offer = Some(ext::Offer { headers: block, without_map: true, ..Default::default() });
            Frame::new(Kind::HttpRequest, &pb::ProxyHttpRequest { offer, ..Default::default() })
        };
        let body = vec![0; MAX_ENVELOPE - 170_000].into();
        for frame in [with_header(b'x', 100_000).with_data(body), with_header(0xff, 200_000)] {
            assert!(frame.check(Direction::Up).is_ok() && frame.weight() < MOST_WEIGHT);
            assert_eq!(restored(&frame).unwrap_err().kind, FailureKind::TooLarge);
        }
    }

    #[test]
    fn only_a_head_that_says_so_is_changed_and_its_block_must_be_good() {
        assert_eq!(restored(&head("a:1\n", &[], false)), Ok(None));
        assert_eq!(restored(&head("", &[], true)), Ok(Some(head("", &[], true))));
        assert!(restored(&head("a b:1\n", &[], true)).is_err());
    }
}
