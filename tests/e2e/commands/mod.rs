//! Signed commands: the executor, and `exec`, `call`, `copy` and `job`.

mod files;
mod input;
mod jobs;
mod keys;
mod many;
mod orders;
pub mod site;
mod tools;
