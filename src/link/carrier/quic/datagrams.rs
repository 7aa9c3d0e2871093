//! What travels in QUIC datagrams. Any of it may be lost, and the session is whole without it.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use quinn::Connection;
use tokio::sync::broadcast::{self, error::RecvError};
use tokio_util::task::AbortOnDropHandle;

use super::record::{Encoded, Mark, PREFIX, STREAMS};

/// In the place of a stream's number.
const WINDOW: u8 = 255;
/// Copies that wait to be read. Older ones make way.
const MOST_UNREAD: usize = 16;

#[derive(Debug, PartialEq)]
enum Datagram {
    /// The size of the sender's receive window.
    Window(u32),
    /// The envelope with which a stream reaches that mark.
    Copy(Mark, Bytes),
}

impl Datagram {
    fn read(mut bytes: &[u8]) -> Option<Self> {
        match bytes.try_get_u8().ok()? {
            WINDOW => bytes.try_get_u32().ok().map(Self::Window),
            stream if usize::from(stream) < STREAMS => {
                let mark = Mark { stream: stream.into(), records: bytes.try_get_u64().ok()? };
                // It would otherwise keep all the packets alive that were read with it.
                Some(Self::Copy(mark, Bytes::copy_from_slice(bytes)))
            }
            _ => None,
        }
    }
}

pub fn window(bytes: u32) -> Bytes {
    [&[WINDOW][..], &bytes.to_be_bytes()].concat().into()
}

pub fn copy(mark: Mark, record: &Encoded) -> Bytes {
    let mut datagram = vec![mark.stream as u8];
    datagram.put_u64(mark.records);
    datagram.put_slice(&record.first_ref()[PREFIX..]);
    datagram.put_slice(record.last_ref());
    datagram.into()
}

/// Reads a connection's datagrams from its start, so that none piles up while it has no session.
#[derive(Clone)]
pub struct Inbox {
    copies: broadcast::Sender<(Mark, Bytes)>,
    _reading: Arc<AbortOnDropHandle<()>>,
}

impl Inbox {
    pub fn new(connection: Connection, on_window: impl Fn(u32) + Send + 'static) -> Self {
        let copies = broadcast::Sender::new(MOST_UNREAD);
        let to_session = copies.clone();
        let reading = tokio::spawn(async move {
            while let Ok(datagram) = connection.read_datagram().await {
                match Datagram::read(&datagram) {
                    Some(Datagram::Window(bytes)) => on_window(bytes),
                    // Without a session, nobody wants it.
                    Some(Datagram::Copy(mark, envelope)) => _ = to_session.send((mark, envelope)),
                    None => {}
                }
                tokio::task::coop::consume_budget().await;
            }
        });
        Self { copies, _reading: Arc::new(AbortOnDropHandle::new(reading)) }
    }

    /// Those that arrive from now on.
    pub fn copies(&self) -> BoxStream<'static, (Mark, Bytes)> {
        let copies = stream::unfold(self.copies.subscribe(), |mut copies| async {
            loop {
                match copies.recv().await {
                    Ok(copy) => return Some((copy, copies)),
                    Err(RecvError::Lagged(_)) => {}
                    Err(RecvError::Closed) => return None,
                }
            }
        });
        copies.boxed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_reads_back_and_what_is_cut_short_or_unknown_is_nothing() {
        let mark = Mark { stream: STREAMS - 1, records: 1 << 40 };
        let record = Bytes::from_static(b"\0\0\0\0\x04en").chain(Bytes::from_static(b"ve"));
        assert_eq!(Datagram::read(&copy(mark, &record)), Some(Datagram::Copy(mark, "enve".into())));
        assert_eq!(Datagram::read(&window(70_000)), Some(Datagram::Window(70_000)));
        for bad in [&[][..], &[WINDOW, 1], &[0; 8], &[STREAMS as u8; 20]] {
            assert_eq!(Datagram::read(bad), None);
        }
    }
}
