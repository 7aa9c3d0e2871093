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
