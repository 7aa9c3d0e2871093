//! The portal: people at one HTTPS port.

mod command_line;
mod door;
mod ending;
mod headers;
mod issuer;
mod logins;
mod strangers;
mod terminals;
mod tokens;
