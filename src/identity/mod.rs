//! Credentials, TLS material and enrollment.
