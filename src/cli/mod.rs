//! Commands, signals and the supervised child.

mod probe;

mod check;
mod explain;
