//! Tunnels that start at a local port or at the `connect` command.

mod connect;
mod ssh;
mod tcp;
mod udp;
