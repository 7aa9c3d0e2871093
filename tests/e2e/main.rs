//! End-to-end tests: the real binary, real sockets on loopback, one module for each topic.

mod support;

mod chain;
mod child;
mod manifests;
mod relay;
