//! The user's terminal, while it stands in for a job's.

use std::future::pending;
use std::io;
use std::pin::pin;

use futures_util::{FutureExt, Stream, StreamExt, stream};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::orders::{Piece, Refusal, Remote, Terminal, TerminalSize};

const TYPED_AHEAD: usize = 1024;
const USUAL_SIZE: TerminalSize = TerminalSize { rows: 24, columns: 80 };

pub fn describe() -> Terminal {
    let term = std::env::var("TERM").ok().filter(|term| Terminal::is_name(term));
    Terminal { term: term.unwrap_or_else(|| "xterm".into()), size: size().unwrap_or(USUAL_SIZE) }
}

fn size() -> Option<TerminalSize> {
    let size = tcgetwinsize(io::stdin()).or_else(|_| tcgetwinsize(io::stdout())).ok()?;
    (size.ws_row > 0 && size.ws_col > 0).then_some(TerminalSize { rows: size.ws_row, columns: size.ws_col })
}

/// Passes keys and sizes to the job's terminal. With `leaving`, Enter and `~.` set that off, as they leave `ssh`.
pub async fn feed(
    job: Remote<'_>,
    keys: impl Stream<Item = io::Result<Piece>>,
    leaving: Option<&CancellationToken>,
) -> Result<(), Refusal> {
    let Some(leaving) = leaving else { return job.feed(stream::select(sizes(), keys)).await };
    // The keys are read ahead, since those that leave matter most when the node takes none.
    let (sender, mut typed) = mpsc::channel(TYPED_AHEAD);
    let reading = async {
        let mut escape = Escape::AtLineStart;
        let mut keys = pin!(keys);
        while let Some(mut piece) = keys.next().await {
            if let Ok(piece) = &mut piece {
                let Some(passed) = escape.filter(&piece.data) else { return leaving.cancel() };
                piece.data = passed.into();
            }
            let _ = sender.send(piece).await;
        }
    };
    let typed = stream::poll_fn(|cx| typed.poll_recv(cx));
    tokio::select! {
        fed = job.feed(stream::select(sizes(), typed)) => fed,
        never = reading.then(|()| pending()) => never,
    }
}

#[derive(Clone, Copy)]
enum Escape {
    AtLineStart,
    AfterTilde,
    InLine,
}

impl Escape {
    /// What is meant for the job, or `None` if the user leaves. `~~` is one tilde.
    fn filter(&mut self, keys: &[u8]) -> Option<Vec<u8>> {
        let mut passed = Vec::new();
        for &key in keys {
            match (*self, key) {
                (Self::AtLineStart, b'~') => {
                    *self = Self::AfterTilde;
                    continue;
                }
                (Self::AfterTilde, b'.') => return None,
                (Self::AfterTilde, b'~') | (Self::AtLineStart | Self::InLine, _) => passed.push(key),
                (Self::AfterTilde, _) => passed.extend([b'~', key]),
            }
            *self = if key == b'\r' { Self::AtLineStart } else { Self::InLine };
        }
        Some(passed)
    }
}

/// The size now, and after each change.
fn sizes() -> impl Stream<Item = io::Result<Piece>> {
    let changes = stream::unfold(signal(SignalKind::window_change()).ok(), async |changes| {
        let mut changes = changes?;
        changes.recv().await.map(|()| ((), Some(changes)))
    });
    stream::iter([()]).chain(changes).map(|()| Ok(Piece { size: size(), ..Piece::default() }))
}

/// Until it is dropped, each key goes to the job as it is, Ctrl-C too.
pub struct RawMode(Termios);

impl RawMode {
    /// `None` if standard input is no terminal.
    pub fn enter() -> Option<Self> {
        let before = tcgetattr(io::stdin()).ok()?;
        let mut raw = before.clone();
        raw.make_raw();
        tcsetattr(io::stdin(), OptionalActions::Now, &raw).ok()?;
        Some(Self(before))
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        // The terminal may be gone.
        let _ = tcsetattr(io::stdin(), OptionalActions::Now, &self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tilde_is_special_only_at_the_start_of_a_line() {
        let typed = |keys: &str| {
            let mut escape = Escape::AtLineStart;
            let passed: Option<Vec<_>> = keys.as_bytes().chunks(1).map(|key| escape.filter(key)).collect();
            passed.map(|passed| String::from_utf8(passed.concat()).unwrap())
        };
        assert_eq!(typed("cd ~.\r~/bin\r~~.").as_deref(), Some("cd ~.\r~/bin\r~."));
        assert_eq!([typed("~."), typed("a\r~.")], [None, None]);
    }
}
