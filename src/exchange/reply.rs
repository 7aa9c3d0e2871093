//! What a caller has learnt from its terminator. It outlives the exchange, so that it can still be read.

use bytes::Bytes;

use crate::wire::ext::Stage;
use crate::wire::{pb, topic};

/// Three segments of 128 bytes, and their separators.
const MAX_TOPIC: usize = 512;

#[derive(Default)]
pub struct Reply {
    /// The response head, until it is taken.
    pub head: Option<Box<pb::ProxyHttpResponse>>,
    pub whole: Whole,
    /// The response head has arrived, or the report of a dial.
    pub is_answered: bool,
    /// `None` before the terminator's first control.
    pub stage: Option<Stage>,
    /// The terminator's own topic.
    pub instance: Option<String>,
}

/// A body that came with its head.
#[derive(Default)]
pub enum Whole {
    #[default]
    Absent,
    Unread(Bytes),
    Read,
}

impl Reply {
    /// Believes the first name that a terminator gives itself, if a call to `target` could have reached it.
    pub fn learn_instance(&mut self, target: &str, named: &str) {
        let is_reachable = named == target || (named.len() <= MAX_TOPIC && topic::pool(named) == Some(target));
        if self.instance.is_none() && !named.is_empty() && is_reachable {
            self.instance = Some(named.into());
        }
    }

    pub fn take_whole(&mut self) -> Option<Bytes> {
        let Whole::Unread(data) = &mut self.whole else { return None };
        let data = std::mem::take(data);
        self.whole = Whole::Read;
        Some(data)
    }

    pub fn unread_bytes(&self) -> usize {
        match &self.whole {
            Whole::Unread(data) => data.len(),
            Whole::Absent | Whole::Read => 0,
        }
    }
}
