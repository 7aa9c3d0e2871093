//! A transfer arrives whole and once, or fails where its user can see it, and memory has a ceiling.

mod going_away;
mod link;
mod loss;
mod memory;
mod replays;
mod resume;
