//! End-to-end tests: the real binary, real sockets on loopback, one module for each topic.

mod support;

mod authority;
mod carriers;
mod certificates;
mod child;
mod clients;
mod commands;
mod edge;
mod enrollment;
mod faults;
mod fleet;
mod http;
mod manifests;
mod operate;
mod portal;
mod relay;
mod stock;
mod terminator;
mod tunnels;
