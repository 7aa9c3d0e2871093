//! What the targets in `fuzz/` call. Each function takes any bytes, and panics when a property does not hold.

mod config;
mod flow;
mod gateway;
mod orders;
mod policy;
mod wire;

pub use crate::portal::witness::{provider as portal_provider, request as portal_request, terminal as portal_terminal};
pub use crate::relay::witness::{envelope as relay_envelope, http2_frames as relay_http2};
pub use config::{address, config};
pub use flow::flow;
pub use gateway::gateway;
pub use orders::{order, signers};
pub use policy::{clean_path, patterns, redirect};
pub use wire::{frame, header_block, records, traceparent};

/// The input as `N` lines of text. Missing ones are empty, and the last takes the rest.
fn lines<const N: usize>(input: &[u8]) -> Option<[&str; N]> {
    let mut lines = str::from_utf8(input).ok()?.splitn(N, '\n');
    Some(std::array::from_fn(|_| lines.next().unwrap_or_default()))
}
