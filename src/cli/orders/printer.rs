//! Runs the view on a thread of its own. A reader that stalls then slows the nodes, and not the link or Ctrl-C.

use std::io;

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};

use super::view::View;
use crate::background;
use crate::orders::{Channel, Status};

const WAITING_MESSAGES: usize = 8;

enum Message {
    Begin(String),
    Output(String, Channel, Bytes),
    End(String, Status, oneshot::Sender<Status>),
}

/// Once standard output has failed, its methods do nothing.
pub struct Printer(mpsc::Sender<Message>);

impl Printer {
    /// The future ends when the printer has been dropped and all is printed, or when standard output fails.
    pub fn start(mut view: View) -> (Self, impl Future<Output = Result<io::Result<()>, String>>) {
        let (sender, mut messages) = mpsc::channel(WAITING_MESSAGES);
        let printing = background::spawn("output", move || {
            while let Some(message) = messages.blocking_recv() {
                match message {
                    Message::Begin(node) => view.begin(node),
                    Message::Output(node, channel, data) => view.output(&node, channel, &data)?,
                    Message::End(node, status, reply) => {
                        let _ = reply.send(view.end(&node, status)?);
                    }
                }
            }
            view.finish()
        });
        (Self(sender), printing)
    }

    pub async fn begin(&self, node: &str) {
        let _ = self.0.send(Message::Begin(node.to_owned())).await;
    }

    pub async fn output(&self, node: &str, channel: Channel, data: Bytes) {
        let _ = self.0.send(Message::Output(node.to_owned(), channel, data)).await;
    }

    /// Returns the outcome as it was shown.
    pub async fn end(&self, node: &str, status: Status) -> Status {
        let (reply, shown) = oneshot::channel();
        let _ = self.0.send(Message::End(node.to_owned(), status.clone(), reply)).await;
        shown.await.unwrap_or(status)
    }

    /// Waits until standard output has failed.
    pub async fn failed(&self) {
        self.0.closed().await;
    }
}
