//! What local clients do to an initiator, and what they need of it.

mod crowds;
mod demo;
mod grpc;
mod manners;
mod replicas;
mod routes;
mod udp;
