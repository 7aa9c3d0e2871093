//! Acknowledges at once what has arrived, when more of a response is awaited.
//!
//! A server that writes head and body apart, and has left Nagle's algorithm on, sends the body only when the head has
//! been acknowledged. On a connection that is kept alive, Linux puts that off for 40 ms.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Context;

use futures_util::task::AtomicWaker;
use tokio::net::TcpStream;

/// Asks for that from outside whatever has come to own the connection.
#[derive(Clone, Default)]
pub struct AckSwitch(Arc<Wish>);

#[derive(Default)]
struct Wish {
    is_made: AtomicBool,
    reader: AtomicWaker,
}

impl AckSwitch {
    pub fn hurry(&self) {
        self.0.is_made.store(true, SeqCst);
        self.0.reader.wake();
    }

    /// For a reader that has found nothing to read.
    pub(super) fn follow(&self, stream: &TcpStream, cx: &Context<'_>) {
        self.0.reader.register(cx.waker());
        if self.0.is_made.swap(false, SeqCst) {
            // It fails only on a connection that is already dead.
            #[cfg(target_os = "linux")]
            let _ = stream.set_quickack(true);
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use futures_util::FutureExt;
    use socket2::SockRef;
    use tokio::io::AsyncReadExt;
    use tokio::net::TcpListener;

    use super::*;
    use crate::net::Resettable;

    #[tokio::test]
    async fn a_waiting_reader_stops_delaying_its_acks_only_when_asked() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        stream.set_quickack(false).unwrap();
        let observed = SockRef::from(&stream).try_clone().unwrap();
        let acks = AckSwitch::default();
        let (mut socket, _) = Resettable::with_acks(stream, &acks);
        assert!(socket.read_u8().now_or_never().is_none());
        assert!(!observed.tcp_quickack().unwrap());
        acks.hurry();
        assert!(socket.read_u8().now_or_never().is_none());
        assert!(observed.tcp_quickack().unwrap());
    }
}
