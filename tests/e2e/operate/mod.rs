//! Running it: reload, drain, probes and the audit trail.

mod audit;
mod drain;
mod reload;
