//! The ids under which terminators know requests and tunnels. No caller can guess one.

use std::sync::Arc;

use crate::wire::{WIRE_PREFIX, numbered_id};

/// Random bytes in each id.
const SECRET: usize = 12;
/// Secrets fetched at once, so that a request costs no system call.
const BATCH: usize = 256;

#[derive(Default)]
pub struct WireIds {
    secrets: Vec<[u8; SECRET]>,
}

impl WireIds {
    /// A secret, and then the number of the pin.
    pub fn mint(&mut self, number: u64) -> Arc<str> {
        let secret = loop {
            match self.secrets.pop() {
                Some(secret) => break secret,
                None => self.secrets.extend(crate::identity::random::<{ SECRET * BATCH }>().as_chunks().0),
            }
        };
        let digits = secret.map(|byte| [byte >> 4, byte & 15].map(|nibble| b"0123456789abcdef"[usize::from(nibble)]));
        let digits = str::from_utf8(digits.as_flattened()).unwrap_or_default();
        numbered_id(&[WIRE_PREFIX, digits, "-"].concat(), number).into()
    }
}

/// The pin that `id` claims to name. Only a comparison of the whole id shows that it does.
pub fn number_in(id: &str) -> Option<u64> {
    u64::from_str_radix(id.rsplit_once('-')?.1, 16).ok()
}
