//! End-to-end tests: the real binary, real sockets on loopback, one module for each topic.

mod support;

mod certificates;
mod chain;
mod child;
mod enrollment;
mod manifests;
mod relay;
