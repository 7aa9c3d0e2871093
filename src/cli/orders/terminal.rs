//! The user's terminal, while it stands in for a job's.

use std::io;

use futures_util::{Stream, StreamExt, stream};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};
use tokio::signal::unix::{SignalKind, signal};

use crate::orders::{Piece, Terminal, TerminalSize};

const USUAL_SIZE: TerminalSize = TerminalSize { rows: 24, columns: 80 };

pub fn describe() -> Terminal {
    let term = std::env::var("TERM").ok().filter(|term| Terminal::is_name(term));
    Terminal { term: term.unwrap_or_else(|| "xterm".into()), size: size().unwrap_or(USUAL_SIZE) }
}

fn size() -> Option<TerminalSize> {
    let size = tcgetwinsize(io::stdin()).or_else(|_| tcgetwinsize(io::stdout())).ok()?;
    (size.ws_row > 0 && size.ws_col > 0).then_some(TerminalSize { rows: size.ws_row, columns: size.ws_col })
}

/// The size now, and after each change.
pub fn sizes() -> impl Stream<Item = io::Result<Piece>> {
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
