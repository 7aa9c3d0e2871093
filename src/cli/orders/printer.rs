//! Runs the view on a thread of its own. A reader that stalls then slows the nodes, and not the link or Ctrl-C.

use std::io;

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};

use super::view::View;
use crate::background;
use crate::orders::{Channel, Status};

const WAITING_MESSAGES: usize = 8;

enum Message {
    Remark(String),
    /// The node, and whether this run has started its job.
    Begin(String, bool),
    Output(String, Channel, Bytes),
    End(String, Status, oneshot::Sender<Status>),
}

/// Once printing has failed, its methods do nothing.
pub struct Printer(mpsc::Sender<Message>);

impl Printer {
    /// The future ends when the printer has been dropped and all is printed, or when that fails.
    pub fn start(mut view: View) -> (Self, impl Future<Output = Result<io::Result<()>, String>>) {
        let (sender, mut messages) = mpsc::channel(WAITING_MESSAGES);
        let printing = background::spawn("output", move || {
            while let Some(message) = messages.blocking_recv() {
                match message {
                    Message::Remark(text) => view.remark(&text),
                    Message::Begin(node, has_started) => view.begin(node, has_started),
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

    pub async fn remark(&self, text: String) {
        let _ = self.0.send(Message::Remark(text)).await;
    }

    pub async fn begin(&self, node: &str, has_started: bool) {
        let _ = self.0.send(Message::Begin(node.to_owned(), has_started)).await;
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

    /// Waits until printing has failed.
    pub async fn failed(&self) {
        self.0.closed().await;
    }
}
