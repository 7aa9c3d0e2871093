//! Running it: reload, drain, probes and the audit trail.

mod admin;
mod audit;
mod drain;
mod outlast;
mod reload;
mod scale;
