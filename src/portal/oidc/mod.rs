//! OpenID Connect, as the party that relies on a provider. All that the provider sends is outside input.

mod claims;
mod code_flow;
mod crypto;
mod discovery;
mod keys;
mod provider;
#[cfg(test)]
mod tests;

pub use self::code_flow::Attempt;
pub use self::provider::{Provider, Rejection};
#[cfg(any(fuzzing, test))]
pub use self::{claims::user_in, discovery::Endpoints, keys::Keys};
