//! Lets programs reach each other through a gateway, with no open ports and a verified caller on every request.

mod app;
mod background;
mod children;
mod cli;
mod config;
mod context;
mod exchange;
mod executor;
mod failure;
mod fleet;
mod flow;
#[cfg(fuzzing)]
pub mod fuzzing;
/// This target also runs as a seeded test.
#[cfg(all(test, not(fuzzing)))]
mod fuzzing {
    mod gateway;
}
mod gateway;
mod identity;
mod initiator;
mod limits;
mod link;
mod net;
mod observe;
mod opening;
mod orders;
mod outbound;
mod policy;
mod portal;
mod relay;
mod terminator;
mod wire;

pub use cli::main;
