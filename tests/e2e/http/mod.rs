//! HTTP from a local client to a backend.

mod backends;
mod bodies;
mod failures;
mod framing;
mod h2c;
mod headers;
mod routes;
mod upgrades;
