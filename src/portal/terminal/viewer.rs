//! The WebSocket of the page that shows a terminal.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use serde::Deserialize;
use serde_json::json;
use tokio::time::{sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use super::screen::{INPUT_WINDOW, Screen, ToPage};
use super::table::Terminal;
use crate::net::Socket;
use crate::orders::TerminalSize;
use crate::outbound::Account;

const READ_BUFFER: usize = 4 << 10;
/// Answers to pings would otherwise pile up for a page that does not read.
const WRITE_BUFFER: usize = 32 << 10;
/// Within the idle limit of a load balancer.
const PING_INTERVAL: Duration = Duration::from_secs(25);
/// How long a page has to take its last messages.
const PARTING_TIME: Duration = Duration::from_secs(3);

type Messages = WebSocketStream<Socket>;

/// Keys are a binary message, and the rest is JSON.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum FromPage {
    Size(TerminalSize),
    /// The page has drawn the output up to this place.
    Drawn(u64),
}

/// The page has the output up to `from` already.
pub async fn view(terminal: Arc<Terminal>, socket: Socket, account: Arc<Account>, from: u64) {
    let _held = account.hold(READ_BUFFER + WRITE_BUFFER);
    account.set_buffers(0);
    account.bill_budget();
    let settings = WebSocketConfig::default()
        .read_buffer_size(READ_BUFFER)
        .write_buffer_size(0)
        .max_write_buffer_size(WRITE_BUFFER)
        .max_message_size(Some(INPUT_WINDOW))
        .max_frame_size(Some(INPUT_WINDOW));
    let (sink, source) = WebSocketStream::from_raw_socket(socket, Role::Server, Some(settings)).await.split();
    let (mut start, mut number) = (None, 0);
    terminal.screen.send_modify(|screen| {
        start = Some(screen.attach(from));
        number = screen.viewer;
    });
    let viewer = Viewer { terminal: &terminal, number };
    tokio::select! {
        _ = viewer.tell(sink, start) => {}
        () = viewer.listen(source) => {}
        () = viewer.is_overdue() => {}
    }
    viewer.change(|screen| screen.is_viewed = false);
}

struct Viewer<'t> {
    terminal: &'t Terminal,
    number: u64,
}

impl Viewer<'_> {
    /// `None` once another page has taken over.
    fn change<T>(&self, change: impl FnOnce(&mut Screen) -> T) -> Option<T> {
        let mut outcome = None;
        self.terminal.screen.send_if_modified(|screen| {
            outcome = (screen.viewer == self.number).then(|| change(screen));
            outcome.is_some()
        });
        outcome
    }

    /// Returns also when another page has taken over.
    async fn until(&self, holds: impl Fn(&Screen) -> bool) {
        // The terminal has the sender, so this cannot fail.
        let _ = self.terminal.screen.subscribe().wait_for(|screen| screen.viewer != self.number || holds(screen)).await;
    }

    async fn tell(&self, mut sink: SplitSink<Messages, Message>, mut news: Option<ToPage>) -> Result<(), Error> {
        loop {
            let is_last = matches!(news, Some(ToPage::End(_)));
            let message = match news {
                Some(ToPage::Output(data)) => Message::Binary(data),
                Some(other) => Message::text(json!(other).to_string()),
                None => Message::Ping(Bytes::new()),
            };
            sink.send(message).await?;
            if is_last {
                sink.close().await?;
                // To drop the connection with the page's messages unread would reset it, and could lose ours.
                return std::future::pending().await;
            }
            // With no news in that time, a ping follows.
            let _ = timeout(PING_INTERVAL, self.until(Screen::has_news)).await;
            let replaced = || Some(ToPage::End("This shell has been opened in another window.".into()));
            news = self.change(Screen::next_news).unwrap_or_else(replaced);
        }
    }

    async fn listen(&self, mut source: SplitStream<Messages>) {
        while let Some(Ok(message)) = source.next().await {
            if let Some(Err(reason)) = self.change(|screen| take_message(screen, &message)) {
                return tracing::debug!(reason, "a terminal's page is dropped");
            }
        }
    }

    async fn is_overdue(&self) {
        self.until(|screen| screen.ending.is_some()).await;
        sleep(PARTING_TIME).await;
    }
}

pub fn take_message(screen: &mut Screen, message: &Message) -> Result<(), &'static str> {
    match message {
        Message::Binary(keys) => screen.press(keys)?,
        Message::Text(json) => match serde_json::from_str(json).map_err(|_| "the page's message is malformed")? {
            FromPage::Size(size) => screen.resize(size),
            FromPage::Drawn(place) => screen.set_drawn(place),
        },
        _ => {}
    }
    Ok(())
}
