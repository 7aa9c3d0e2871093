//! A transfer arrives whole and once, or fails where its user can see it, and memory has a ceiling.

mod link;
mod loss;
mod memory;
mod resume;
