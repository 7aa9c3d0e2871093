//! Lets programs reach each other through a gateway, with no open ports and a verified caller on every request.
#![allow(dead_code, unused_imports)]

mod cli;
mod config;
mod failure;
mod identity;
mod net;
mod observe;
mod policy;
mod wire;
