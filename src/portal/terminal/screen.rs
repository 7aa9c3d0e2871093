//! What passes between a shell and the page that shows it. Each direction has a window, so neither side can outrun
//! the other, and a program that reads no keys cannot hold up its own output. No I/O and no clock.

use std::collections::VecDeque;

use bytes::Bytes;
use serde::Serialize;

use crate::orders::{Piece, TerminalSize};

/// What a page that is loaded anew gets of the earlier output.
pub const HISTORY: usize = 128 << 10;
/// How far the output may run ahead of what the page has drawn.
const OUTPUT_WINDOW: usize = 64 << 10;
/// How far the keys may run ahead of what has left for the node. The page has the same number.
pub const INPUT_WINDOW: usize = 32 << 10;
const PIECE: usize = 16 << 10;

/// Places in the output count its bytes from the shell's start.
#[derive(Default)]
pub struct Screen {
    history: VecDeque<u8>,
    written: u64,
    sent: u64,
    drawn: u64,
    typed: Vec<u8>,
    /// Keys that have left for the node, of which the page has not heard.
    taken: usize,
    all_taken: u64,
    /// A size of which the node has not heard.
    new_size: Option<TerminalSize>,
    notice: Option<&'static str>,
    is_notice_new: bool,
    /// Counts the pages. Only the last one may act.
    pub viewer: u64,
    pub is_viewed: bool,
    pub ending: Option<String>,
}

/// Output is a binary message, and the rest is JSON.
#[derive(Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ToPage {
    /// Output follows from the first place. Up to the second, it has been drawn before.
    Start(u64, u64),
    #[serde(skip)]
    Output(Bytes),
    Taken(usize),
    Notice(Option<&'static str>),
    End(String),
}

/// The shell's side.
impl Screen {
    pub fn room(&self) -> usize {
        OUTPUT_WINDOW.saturating_sub((self.written - self.drawn) as usize)
    }

    /// Returns how much of it there was room for.
    pub fn write(&mut self, output: &[u8]) -> usize {
        let fitting = &output[..output.len().min(self.room())];
        self.history.drain(..(self.history.len() + fitting.len()).saturating_sub(HISTORY));
        self.history.reserve_exact(HISTORY - self.history.len());
        self.history.extend(fitting);
        self.written += fitting.len() as u64;
        self.set_notice(None);
        fitting.len()
    }

    /// The bytes of keys, and of output.
    pub fn totals(&self) -> (u64, u64) {
        (self.all_taken, self.written)
    }

    pub fn set_notice(&mut self, notice: Option<&'static str>) {
        self.is_notice_new |= self.notice != notice;
        self.notice = notice;
    }

    pub fn size(&self) -> Option<TerminalSize> {
        self.new_size
    }

    pub fn has_input(&self) -> bool {
        !self.typed.is_empty() || self.new_size.is_some()
    }

    pub fn take_input(&mut self) -> Piece {
        self.taken += self.typed.len();
        self.all_taken += self.typed.len() as u64;
        Piece { data: std::mem::take(&mut self.typed).into(), end: false, size: self.new_size.take() }
    }
}

/// The page's side.
impl Screen {
    /// A page that has the output up to `from` takes the place of any other.
    pub fn attach(&mut self, from: u64) -> ToPage {
        let seen = self.drawn;
        self.viewer += 1;
        self.is_viewed = true;
        self.sent = from.clamp(self.oldest(), self.written);
        self.drawn = self.sent;
        self.typed.clear();
        self.taken = 0;
        self.is_notice_new = self.notice.is_some();
        ToPage::Start(self.sent, seen)
    }

    fn oldest(&self) -> u64 {
        self.written - self.history.len() as u64
    }

    pub fn has_news(&self) -> bool {
        self.sent < self.written || self.taken > 0 || self.is_notice_new || self.ending.is_some()
    }

    /// The end comes only after all the output.
    pub fn next_news(&mut self) -> Option<ToPage> {
        if self.taken > 0 {
            return Some(ToPage::Taken(std::mem::take(&mut self.taken)));
        }
        if std::mem::take(&mut self.is_notice_new) {
            return Some(ToPage::Notice(self.notice));
        }
        if self.sent == self.written {
            return self.ending.clone().map(ToPage::End);
        }
        let unsent = self.history.range((self.sent - self.oldest()) as usize..);
        let piece: Vec<u8> = unsent.take(PIECE).copied().collect();
        self.sent += piece.len() as u64;
        Some(ToPage::Output(piece.into()))
    }

    pub fn set_drawn(&mut self, place: u64) {
        self.drawn = place.clamp(self.drawn, self.sent);
    }

    pub fn resize(&mut self, size: TerminalSize) {
        self.new_size = Some(size);
    }

    pub fn press(&mut self, keys: &[u8]) -> Result<(), &'static str> {
        if self.typed.len() + keys.len() > INPUT_WINDOW {
            return Err("the page has sent more keys than it was given room for");
        }
        self.typed.extend_from_slice(keys);
        Ok(())
    }
}
