//! Peers that know nothing of our extension fields, as Aether's SDKs and its own sidecar do not.

mod forged_opens;
mod gateway;
mod requests;
mod terminators;
mod tunnels;
mod websockets;
